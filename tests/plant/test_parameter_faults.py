"""Faults in parameters: their signatures, and their events on the true model."""

import jax
import numpy as np
import pytest
from nonlinear_plants import (
    FAULTS,
    FEED,
    U,
    Y,
    drawn_by_numpy,
    flows,
    monitor_of,
    pendulum,
    tank_log,
    tanks,
)
from numpy.testing import assert_allclose

import jgir

LINEAR = jgir.Model(A=[[0.8]], B=[[0.2]], C=[[1.0]], Q=[[1e-5]], R=[[1e-4]], x0=[1.0], P0=[[1e-3]])


def silence(key, model, rows):
    return np.zeros((rows, model.states)), np.zeros((rows, model.outputs))


@pytest.mark.parametrize(
    ("model", "fault"),
    [
        pytest.param(
            pendulum(), jgir.Ramp(parameters=["g", "scale", "u_gain"]), marks=pytest.mark.slow
        ),
        pytest.param(LINEAR, jgir.Impulse(parameters=["A[0, 0]"]), marks=pytest.mark.slow),
        (LINEAR, jgir.Step(parameters=["B", "C[0,0]", "u[0]"])),
    ],
)
def test_a_tiny_fault_in_a_quiet_plant_is_sized_exactly(model, fault):
    theta = 1e-8 * np.array([1.0, -2, 3])[: len(fault.parameters)]
    log = jgir.simulate(
        model, 0, u=U, x0=model.x0, noise=silence, fault=fault, onset=9, theta=theta
    )
    found = jgir.Detector(model, jgir.HInfinity(0.5), fault, 29)(log.y, U)
    assert found.onset[-1] == 9
    assert_allclose(found.theta[-1], theta, 1e-4)


def test_simulation_changes_the_parameter_itself():
    given = {"u": FEED, "x0": [1.0, 1], "noise": silence}
    log = jgir.simulate(tanks(), 0, **given, fault=FAULTS["valve"], onset=50, theta=[0.2])
    x = np.ones(2)
    for k, u in enumerate(FEED[:-1]):
        x = np.asarray(flows(x, u, {"pump": 0.2, "valve": 0.4 if k >= 50 else 0.2}))
    assert_allclose(log.x[-1], x)


@pytest.mark.slow
def test_batch_stream_vmap_and_the_linear_twin_agree():
    model = pendulum(continuous=True, substeps=2).replace(f=lambda x, u, p: u - p["g"] * x**3 / 9)
    detector = jgir.Detector(model, jgir.Kalman(), jgir.Step(parameters=["g", "scale"]), 8, 3)
    rng = np.random.default_rng(0)
    ys, us, dt = (
        Y + rng.normal(0, 0.1, (9, 30, 1)),
        np.tile(U, (9, 1, 1)),
        rng.uniform(0, 0.2, (9, 30)),
    )
    ys[2, 7] = np.nan
    one = detector(ys[2], U, dt=dt[2])
    assert_allclose(detector.batch(ys, us, dt=dt).statistic[2], one.statistic, 1e-7)
    mapped = jax.jit(jax.vmap(lambda y, dt: detector(y, U, dt=dt).statistic))(ys, dt)
    assert_allclose(mapped[2], one.statistic, 1e-7)
    state = detector.init()
    for y, u, step in zip(ys[2], U, dt[2], strict=True):
        state, found = detector.step(state, y, u, dt=step)
    assert_allclose(found.theta, one.theta[-1], 1e-7)
    G = np.asarray(detector.along(ys[2], U, dt=dt[2]).signature(onset=one.onset[-1], y=ys[2]))
    assert_allclose(np.linalg.inv(np.einsum("kpi,kpj->ij", G, G)), one.theta_covariance[-1], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "faults", "name", "theta"),
    [
        (tanks(), FAULTS, "valve", 0.25),
        (LINEAR, {x: jgir.Step(parameters=[x]) for x in ("A[0,0]", "u_gain[0]")}, "A[0,0]", -0.6),
    ],
)
def test_a_large_fault_is_one_event_whose_error_bar_covers(model, faults, name, theta):
    monitor, errors = monitor_of(model, faults), []
    runs = jgir.simulate(model, 0, runs=30, u=FEED, fault=faults[name], onset=100, theta=[theta])
    for y in np.asarray(runs.y):
        (event,) = monitor.detect(y, FEED).events
        assert (event.fault, event.onset, event.ambiguous) == (name, 100, False)
        errors.append((event.theta[0] - theta) / event.theta_std[0])
    assert abs(np.mean(errors)) < 0.6 and 0.65 < np.std(errors) < 1.4
    # The first-order size of the same rows is far off.
    first = monitor.detector(name).at_onset(y, FEED, onset=100)
    assert abs(first.theta[event.settled, 0] - theta) > 3 * event.theta_std[0]


def test_a_fault_that_ends_is_one_episode():
    y = tank_log("valve", -0.1, range(60, 130))
    (episode,) = monitor_of(tanks()).detect(y, FEED).episodes
    assert (episode.fault, episode.onset, episode.end) == ("valve", 60, 130)


@pytest.mark.slow
def test_two_parameters_that_act_alike_are_not_told_apart():
    for seed in range(6):
        y = tank_log("pump", -0.1, range(100, 200), seed)
        (event,) = monitor_of(tanks()).detect(y, FEED).events
        assert event.ambiguous and {event.fault, event.runner_up} == {"pump", "motor"}
        assert event.theta[0] == pytest.approx({"pump": -0.1, "motor": -0.5}[event.fault], rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "theta"),
    [
        ("step", [0.8]),
        ("impulse", [5.0]),
        ("ramp", [0.02]),
        ("gain", [1.6]),
        ("noise", [0.1]),
        ("oscillation", [0.1, 5]),
        ("frozen", None),
        ("silent", None),
        ("weak", [0.5]),
    ],
)
def test_every_kind_of_channel_fault_is_named_beside_a_parameter(kind, theta):
    model = tanks()
    faults = {f"level {i}": jgir.ChannelFault(model, output=i) for i in range(2)}
    faults |= {"feed": jgir.ChannelFault(model, input=0), "valve": FAULTS["valve"]}
    name, kind, place = ("feed", "gain", "input") if kind == "weak" else ("level 0", kind, "output")
    fault = jgir.ChannelFault(model, **{place: 0}, kinds=kind)
    given = {"u": FEED, "x0": model.x0, "noise": drawn_by_numpy}
    log = jgir.simulate(model, 1, **given, fault=fault, onset=100, theta=theta)
    (episode,) = monitor_of(model, faults).detect(log.y, FEED).episodes
    assert (episode.fault, episode.kind) == (name, kind) and abs(episode.onset - 100) <= 2
    if theta:
        assert abs(episode.theta[0] - theta[0]) < 4 * episode.theta_std[0]


@pytest.mark.slow
def test_a_robust_monitor_sizes_a_large_fault_among_outliers():
    monitor = monitor_of(
        tanks(), {"valve": FAULTS["valve"], "pump": FAULTS["pump"]}, jgir.Robust(jgir.Kalman())
    )
    y = tank_log("valve", 0.2, range(100, 200))
    y[[40, 90, 112, 160], 1] += 0.5
    (event,) = monitor.detect(y, FEED).events
    assert event.fault == "valve" and event.theta[0] == pytest.approx(0.2, rel=0.05)


@pytest.mark.slow
def test_a_checkpoint_goes_on_and_notices_another_plant(tmp_path):
    monitor = monitor_of(tanks())
    y = tank_log("pump", -0.1, range(95, 200))
    watcher = monitor.watch()
    assert watcher.feed(y[:105], FEED[:105]).alarms
    jgir.save_checkpoint(tmp_path / "state", watcher)
    resumed = jgir.load_checkpoint(tmp_path / "state", monitor)
    assert resumed.feed(y[105:], FEED[105:]).events == monitor.detect(y, FEED).events

    def rewritten(x, u, p):
        return flows(x, u, p)

    assert monitor_of(tanks().replace(f=rewritten)).watch()._fingerprint == watcher._fingerprint
    others = [tanks().replace(f=lambda x, u, p: flows(x, 1.01 * u, p))]
    others += [tanks(parameters={"valve": 0.21, "pump": 0.2})]
    radians, stated, degrees = (
        monitor_of(tanks(angles=x)).watch()._fingerprint for x in ([0], {0: 2 * np.pi}, {0: 360})
    )
    assert radians == stated != degrees
    for other in (
        *map(monitor_of, others),
        monitor_of(tanks(), dict.fromkeys(FAULTS, FAULTS["pump"])),
    ):
        with pytest.raises(jgir.InputError, match="another monitor"):
            jgir.load_checkpoint(tmp_path / "state", other)


@pytest.mark.parametrize(
    ("model", "names", "message"),
    [
        (tanks(), ["vlave"], "no parameter 'vlave'. It has valve, pump, u, u_gain|It has pump"),
        (tanks(parameters={"valve": 1, "pump": 1, "idle": 1}), ["idle"], "neither f nor h reads"),
        (LINEAR, ["A[1,0]"], r"no entry of A, whose shape is \(1, 1\)"),
        (LINEAR, ["D[0,0]"], "no parameter"),
        (LINEAR, ["A", "A[0,0]"], "twice"),
    ],
)
def test_a_wrong_name_is_refused(model, names, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.Detector(model, jgir.Kalman(), jgir.Step(parameters=names))
