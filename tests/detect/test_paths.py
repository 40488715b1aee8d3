"""Each fast path, and each branch for a GPU, gives what the plain step gives."""

import functools

import jax
import jax.extend
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgir
from jgir._core import devices, entrywise, hooks
from jgir._detect import search

ROWS, RUNS = 24, 10
MODEL = jgir.Model(**oracles.random_plant(0, n=2, p=1))
LOGS = [oracles.random_log(seed, ROWS, p=1, missing=0.15) for seed in range(RUNS)]
OWN_GAPS, US = map(np.stack, zip(*LOGS, strict=True))
SAME_GAPS = np.nan_to_num(OWN_GAPS) + 0 * OWN_GAPS[:1]
ONE_GAP = np.where(np.arange(300)[:, None] == 150, np.nan, 1.0)


def build(alpha=0.03):
    return jgir.Detector(MODEL, jgir.HInfinity(alpha), jgir.Step(), window=5, min_age=1)


def streamed():
    detector = build()
    state = detector.init()
    for y, u in zip(OWN_GAPS[0], US[0], strict=True):
        state, found = detector.step(state, y, u)
    return found


def swinging():
    model = jgir.NonlinearModel(
        lambda x, u, p: 0.8 * x + p["pull"] * jax.numpy.sin(x[::-1]) + u,
        lambda x, u, p: x[:1],
        **{name: getattr(MODEL, name) for name in ("Q", "R", "P0")},
        parameters={"pull": 0.1},
    )
    detector = jgir.Detector(model, jgir.Kalman(), jgir.Step(parameters=["pull"]), window=5)
    return detector.batch(OWN_GAPS, US, theta=True)


JOBS = {
    "one log": lambda: build()(OWN_GAPS[0], US[0]),
    "same gaps": lambda: build().batch(SAME_GAPS, US, theta=True),
    "own gaps": lambda: build().batch(OWN_GAPS, US),
    "own gaps with sizes": lambda: build().batch(OWN_GAPS, US, theta=True),
    "nonlinear": swinging,
    "simulation": lambda: jgir.paper.simulate(0, runs=RUNS, rows=ROWS, theta=[1, 0], onset=9),
    "stream": streamed,
    "settled gain": lambda: jgir.run_filter(MODEL, jgir.Kalman(), ONE_GAP, np.ones((300, 1))),
    "filter batch": lambda: jgir.run_filter_batch(MODEL, jgir.Kalman(), SAME_GAPS, US),
}
QUICK = ("same gaps", "own gaps", "settled gain")


@functools.cache
def plain(job):
    with jgir.fast_paths(False):
        return JOBS[job]()


def assert_same(found, expected):
    close = functools.partial(assert_allclose, rtol=1e-7, atol=1e-9)
    jax.tree.map(lambda a, b: close(np.asarray(a, float), np.asarray(b, float)), found, expected)


@pytest.mark.parametrize(
    "job", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in JOBS]
)
def test_fast_paths(job):
    assert_same(JOBS[job](), plain(job))


@pytest.mark.slow
@pytest.mark.parametrize("job", [x for x in JOBS if x != "stream"])
def test_branches_for_a_gpu(job, as_on_a_gpu):
    expected = plain(job)
    with as_on_a_gpu():
        assert_same(JOBS[job](), expected)


@pytest.mark.slow
@pytest.mark.parametrize("ys", [SAME_GAPS, OWN_GAPS], ids=["same gaps", "own gaps"])
def test_gradients_on_a_gpu(ys, as_on_a_gpu):
    def score(alpha, ys):
        found = build(alpha).batch(ys, US, theta=True)
        return found.statistic.mean() + found.theta[:, 8:].mean()

    with jgir.fast_paths(False):
        expected = jax.grad(score, (0, 1))(0.03, ys)
    with as_on_a_gpu():
        assert_same(jax.grad(score, (0, 1))(0.03, ys), expected)


@pytest.mark.slow
def test_a_failure_in_one_run_on_a_gpu(as_on_a_gpu):
    ys = OWN_GAPS.copy()
    ys[3, 7] = 1e200
    with as_on_a_gpu(), pytest.raises(jgir.FilterError, match="row 7 of run 3"):
        build().batch(ys, US)


@pytest.mark.slow
def test_the_switch_turns_every_shortcut_off(monkeypatch):
    def forbidden(*_, **__):
        raise AssertionError("a fast path ran")

    for name in ("search_with_tables", "_search_apart", "_search_or_batch"):
        monkeypatch.setattr(search, name, forbidden)
    monkeypatch.setattr(hooks, "_set_metadata", forbidden)
    ys, us = SAME_GAPS[:, :7], US[:, :7]
    calls = [
        lambda: build()(ys[0], us[0]),
        lambda: build().batch(ys, us),
        lambda: jax.vmap(build())(ys, us),
    ]
    for call in calls:
        with jgir.fast_paths(False):
            assert call().status.ok.all()
        with pytest.raises(AssertionError, match="a fast path ran"):
            call()


@pytest.mark.slow
def test_a_jax_that_lacks_the_hooks(monkeypatch):
    for name in ("_TOP_LEVEL", "_set_metadata"):
        monkeypatch.setattr(hooks, name, None)
    monkeypatch.setattr(entrywise, "_MOVES", set())
    monkeypatch.setattr(hooks, "_find", lambda *_: None)
    assert hooks.inline_device.__wrapped__() == jax.devices()[0]
    ys, us, expected = OWN_GAPS[:, :20], US[:, :20], plain("own gaps").statistic[:, :20]
    assert_allclose(build().batch(ys, us).statistic, expected, rtol=1e-7)
    answers = []
    for transform in (lambda f: f, jax.jit, jax.grad):
        transform(lambda x: answers.append(hooks.is_eager(x)) or x)(1.0)
    assert answers == [True, False, False]


def test_a_kernel_that_xla_refuses_is_compiled_in_the_usual_way():
    @functools.partial(jax.jit, static_argnums=1)
    def program(x, execution):
        return hooks.one_kernel(lambda x: x.sum(axis=1), execution.kernels)(x)

    assert_array_equal(devices.launch(program, np.ones((4, 100_000))), 100_000)


@pytest.mark.slow
def test_runs_with_gaps_of_their_own_are_searched_entry_by_entry(monkeypatch):
    """The fallback is silent, so a JAX that traces to other operations would only be slower."""
    monkeypatch.setattr(search, "_search_plainly", None)
    assert build().batch(OWN_GAPS[:, :9], US[:, :9]).status.ok.all()


@pytest.mark.slow
@pytest.mark.parametrize("ys", [SAME_GAPS, OWN_GAPS], ids=["same gaps", "own gaps"])
def test_vmap_of_a_detector(ys):
    with jgir.fast_paths(False):
        expected = build().batch(ys, US, theta=True)
    assert_same(jax.jit(jax.vmap(build()))(ys, US), expected)


@pytest.mark.slow
def test_vmap_shares_the_signatures_between_logs():
    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (x.aval.shape for x in equation.outvars)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from sizes(inner)

    table = (6, 2, 2, ROWS)
    assert table in set(sizes(jax.make_jaxpr(jax.vmap(build()))(SAME_GAPS, US).jaxpr))


@pytest.mark.slow
def test_vmap_over_alpha_and_logs_with_gradients():
    def score(alpha, ys):
        return jax.vmap(build(alpha), (0, None))(ys, US[0]).statistic.mean()

    alphas, step = np.array([0.01, 0.03]), np.random.default_rng(0).normal(size=SAME_GAPS.shape)
    sweep = jax.jit(jax.vmap(score, (0, None)))
    by_alpha, by_y = jax.jit(jax.vmap(jax.grad(score, (0, 1)), (0, None)))(alphas, SAME_GAPS)
    for slope, (da, dy) in ((by_alpha, (1e-6, 0)), (np.tensordot(by_y, step, 3), (0, 1e-6 * step))):
        change = sweep(alphas + da, SAME_GAPS + dy) - sweep(alphas - da, SAME_GAPS - dy)
        assert_allclose(slope, change / 2e-6, rtol=1e-4)
