"""Modes, products, angles, rests and the fitted range, on plants whose truth is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jgir
from jgir._identify.problems import Problem, Rank, sentences

pytestmark = pytest.mark.filterwarnings("ignore::jgir.ModelWarning")


def lag(drive, seed, noise=0.05):
    noise = noise * np.random.default_rng(seed).normal(size=len(drive))
    return (lfilter([0, 0.3], [1, -0.7], drive) + noise)[:, None]


def moves(seed, rows, inputs=1):
    return np.repeat(np.random.default_rng(seed).uniform(size=(rows // 10, inputs)), 10, axis=0)


def in_modes(seed, rows, codes=3):
    mode = np.repeat(np.random.default_rng(seed).integers(codes, size=rows // 25), 25)
    return lag(np.array([0, 10, -8, 30])[mode], seed), mode[:, None].astype(float)


def settles_at(model, u):
    """The level that the model predicts, with no reading but those at the start."""
    start, y = np.zeros((1, model.inputs)), np.full((200, 1), np.nan)
    y[:20] = 0
    u = np.vstack([start.repeat(20, axis=0), np.tile(u, (180, 1))])
    found = jgir.run_filter(model, jgir.Kalman(), y, u)
    z = np.asarray(model.terms.D) @ jgir._plant.terms.evaluate(model.terms.products, u[-1])
    return float((model.C @ found.predicted_state[-1] + model.D @ u[-1] + z)[0])


def test_terms_act_as_the_further_inputs_that_they_stand_for():
    u = np.column_stack([moves(0, 30)[:, 0] * 360, np.arange(30) % 3])
    products = [[("minus", 0, 5.0), ("equals", 1, 2.0)], [("cos", 0, 360.0)]]
    z = np.column_stack([(u[:, 0] - 5) * (u[:, 1] == 2), np.cos(np.radians(u[:, 0]))])
    noise = {"A": [[0.8]], "C": [[1.0]], "Q": [[0.1]], "R": [[0.1]], "P0": [[1.0]]}
    terms = jgir.InputTerms(products, B=[[0.01, 2.0]], D=[[0.0, -1.0]])
    model = jgir.Model(B=[[0.001, 0.5]], terms=terms, **noise)
    wide = jgir.Model(B=[[0.001, 0.5, 0.01, 2.0]], D=[[0, 0, 0, -1.0]], **noise)
    y = jgir.simulate(model, 0, u=u).y
    np.testing.assert_allclose(y, jgir.simulate(wide, 0, u=np.hstack([u, z])).y, atol=1e-12)
    with pytest.raises(jgir.InputError, match="terms read input 1, but B and D have 1"):
        model.replace(B=[[1.0]])
    with pytest.raises(jgir.InputError, match="a kind is one of"):
        jgir.InputTerms([[("plus", 0, 1.0)]], [[1.0]], [[1.0]])


@pytest.mark.slow
@pytest.mark.parametrize("modes", [None, ["u0"]])
def test_each_mode_gets_its_own_level(modes):
    model = jgir.fit(*in_modes(0, 1500), modes=modes, drift=False)
    assert [settles_at(model, [x]) for x in range(3)] == pytest.approx([0, 10, -8], abs=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_product_is_kept_only_where_the_plant_has_it(seed):
    u = moves(seed, 1500, 3)
    mixed = jgir.fit(lag(4 * u[:, 0] * u[:, 2] + u[:, 1], seed), u, order=3)
    assert [[j for _, j, _ in x] for x in mixed.terms.products] == [[0, 2]]
    assert jgir.fit(lag(u @ [2, 1, 2], seed), u, order=3).terms is None


@pytest.mark.slow
def test_a_mode_has_no_size_and_a_new_one_is_a_doubt():
    monitor = jgir.fit_monitor(*in_modes(0, 1500), inputs=["state"], modes=["state"]).monitor
    assert not {"gain", "ramp"} & set(monitor.faults["state"].kinds)
    assert monitor.detect(*in_modes(1, 500)).verdict == "healthy"
    found = monitor.detect(*in_modes(1, 500, codes=4))
    assert found.verdict == "inconclusive" and "state is in a mode that" in found.reasons[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_far_outside_the_fitted_inputs_there_is_a_doubt_and_no_fault(seed):
    def log(u, seed):
        # Only the first output saturates. The plant has been running for a while.
        drive = np.pad(u[:, 0], (50, 0), "edge")
        return np.hstack([lag(np.sqrt(drive + 5) * 5, seed), lag(drive, seed + 50)])[50:], u

    monitor = jgir.fit_monitor(*log(moves(seed, 1500), seed), inputs=["valve"]).monitor
    later = moves(seed + 9, 600)
    later[300:400] += 6
    found = monitor.detect(*log(later, seed + 9))
    assert found.verdict == "inconclusive"
    assert "valve is far outside its fitted range" in found.reasons[-1]
    y, u = log(later, seed + 9)
    watcher = monitor.watch()
    pieces = [watcher.feed(y[rows], u[rows]) for rows in np.split(np.arange(600), [350, 403, 410])]
    np.testing.assert_allclose(np.vstack([x.whitened for x in pieces]), found.whitened, atol=1e-6)
    y[500:, 0] += 1
    assert [(x.fault, x.onset) for x in monitor.detect(y, u).episodes] == [("y0", 500)]


@pytest.mark.slow
def test_a_mode_that_is_seen_once_does_not_blind_the_monitor():
    mode = in_modes(0, 2000)[1][:, 0].astype(int)
    mode[1700:1800] = 3
    y, u = lag(np.array([0, 10, -8, 30])[mode], 0), mode[:, None].astype(float)
    with_it, without = (jgir.fit_monitor(y[:n], u[:n], modes=["u0"]).summary for n in (2000, 1700))
    assert with_it.faults[0].detectable == pytest.approx(without.faults[0].detectable, rel=0.3)


def vanes(seed):
    random = np.random.default_rng(seed)
    wind = 350 + lfilter([3], [1, -0.98], random.normal(size=1600))
    return wind[:, None] + random.normal(size=(1600, 2))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_bias_on_a_vane_that_passes_north(seed):
    y = vanes(seed)
    y[1300:, 1] += 15
    fitted = jgir.fit_monitor(y[:1000] % 360, angles={"y0": 360, "y1": 360})
    (episode,) = fitted.monitor.detect(y[1000:] % 360).episodes
    assert (episode.fault, episode.kind, episode.onset) == ("y1", "step", 300)
    assert episode.theta[0] == pytest.approx(15, abs=1)


@pytest.mark.filterwarnings("default::jgir.ModelWarning")
def test_columns_that_wrap_unsaid_and_names_that_are_wrong():
    y = vanes(0)[:600] % 360
    with pytest.warns(jgir.ModelWarning, match="column 0 of y, column 1 of y seem to wrap"):
        jgir.fit(y, order=1)
    with pytest.raises(jgir.InputError, match="modes must name inputs"):
        jgir.fit(y, modes=["y0"])


@pytest.mark.slow
def test_a_stopped_pumps_flow_is_not_frozen_but_a_stuck_one_is():
    def log(seed, lengths):
        on = np.repeat(np.arange(len(lengths)) % 2, lengths)
        noise = 0.1 * np.random.default_rng(seed).normal(size=len(on))
        return (on * (5 + noise))[:, None], on[:, None].astype(float)

    monitor = jgir.fit_monitor(*log(0, [20, 90, 15, 120, 30, 70] * 4)).monitor
    y, u = log(1, [20, 100, 400, 200])
    assert monitor.faults["y0"].rests == (0,) and not monitor.detect(y, u).episodes
    y[600:650] = y[599]
    assert [(x.kind, x.onset) for x in monitor.detect(y, u).episodes] == [("frozen", 599)]


@pytest.mark.parametrize("low", [0, 3])
def test_a_step_beyond_the_range_is_a_blind_spot(low):
    model = jgir.Model(A=[[0.0]], B=[[0.01, 1.0]], C=[[1.0]], Q=[[0.0]], R=[[1.0]], P0=[[1.0]])
    each = (jgir.ChannelFault(model, input=j, fitted_range=(low, low + 1)) for j in range(2))
    faults = dict(zip(("damper", "valve"), each, strict=True))
    monitor = jgir.Monitor(model, jgir.Kalman(), faults, dict.fromkeys(faults, 25.0), window=100)
    # 100 rows show it, so h is 100 (0.01 theta)^2.
    (spot,) = (x for x in monitor.blind_spots() if "fitted range" in x)
    assert "damper (50, against 1)" in spot and "valve" not in spot


def test_problems_are_ranked_and_said_once():
    coarse = [Problem(Rank.NOTE, "{}, so beware", f"{x} is coarse") for x in "ab"]
    said = sentences([*coarse, Problem(Rank.WRONG, "a fault")])
    assert said == ("a fault", "a is coarse, b is coarse, so beware")
    assert sentences(coarse[:1]) == ("a is coarse, so beware",)


def test_terms_angles_rests_and_ranges_survive_the_file(tmp_path):
    terms = jgir.InputTerms([[("cos", 0, 360.0), ("minus", 0, 0.1)]], [[0.3]], [[0.7]])
    noise = {"Q": [[0.1]], "R": [[0.1]], "P0": [[1.0]]}
    model = jgir.Model(A=[[0.8]], B=[[1.0]], C=[[1.0]], terms=terms, angles={0: 360}, **noise)
    fault = jgir.ChannelFault(model, output=0, rests=[0.1], fitted_range=(0.1, 7))
    monitor = jgir.Monitor(model, jgir.Kalman(), {"vane": fault}, {"vane": 30.0})
    jgir.save_monitor(tmp_path / "m.toml", monitor, "vane", inputs="yaw")
    loaded = jgir.load_monitor(tmp_path / "m.toml")
    assert (tmp_path / "m.toml").read_text().startswith("format = 3")
    assert loaded.model.terms == terms and loaded.model.angles == {0: 360}
    assert (loaded.faults["vane"].rests, loaded.faults["vane"].fitted_range) == ((0.1,), (0.1, 7))
