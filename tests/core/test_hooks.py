"""What makes programs fast must not change what they compute."""

import jax
import numpy as np
import pytest

import jgir
from jgir._core import hooks
from jgir._core.devices import map_blocks
from jgir._core.hooks import one_kernel


def test_this_jax_has_every_hook():
    """Each falls back silently, so a JAX that lacks one would only be slower."""
    assert hooks._TOP_LEVEL is not None
    assert hooks.inline_device().client is not jax.devices("cpu")[0].client
    program = jax.jit(one_kernel(lambda x: jax.numpy.sin(x) @ x, True))
    assert 'xla_cpu_small_call="true"' in program.lower(np.eye(2)).compile().as_text()


def test_a_kernel_survives_arguments_that_the_compiler_simplifies_away():
    def program(x, given, captured, empty):
        def kernel(x, given, empty):
            return jax.numpy.sin(x) + empty.sum(), 0 * given + 0 * captured

        return one_kernel(kernel, True)(x, given, empty)

    x, counts = np.linspace(0, 1, 5), np.arange(5)
    sines, zeros = jax.jit(program)(x, counts, counts, np.zeros(0))
    np.testing.assert_allclose(sines, np.sin(x))
    assert not zeros.any()


def test_a_log_too_short_for_any_candidate():
    model = jgir.Model(A=[[0.5]], C=[[1.0]], Q=[[1.0]], R=[[1.0]], P0=[[1.0]])
    found = jgir.Detector(model, jgir.Kalman(), jgir.Step(sensor=[[1.0]]), min_age=2)([[3.0]])
    assert (found.statistic[0], found.onset[0]) == (0, -1)


@pytest.mark.parametrize("runs", [1, 7, 8, 9, 50])
def test_blocks_give_every_run_once_and_in_order(runs):
    x = np.arange(3.0 * runs).reshape(runs, 3, 1)
    found = map_blocks(lambda k, x: {"all": k * x, "sum": x.sum((1, 2))}, 2.0, x, 8, None)
    np.testing.assert_array_equal(found["all"], 2 * x)
    np.testing.assert_array_equal(found["sum"], x.sum((1, 2)))
