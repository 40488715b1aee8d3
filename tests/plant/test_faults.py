import numpy as np
import oracles
import pytest
from numpy.testing import assert_array_equal

import jgir
from jgir._plant.faults import fault_matrices, fault_size, shape_from

MODEL = jgir.Model(**oracles.random_plant(0))


@pytest.mark.parametrize("name", oracles.SHAPES)
def test_shape_and_generator_follow_the_definition(name):
    fault, expected = getattr(jgir, name)(), [oracles.SHAPES[name](k - 3) for k in range(8)]
    assert_array_equal(shape_from(fault, 3, 8, float), expected)
    J, g = fault.generator()
    assert [(np.linalg.matrix_power(J, age) @ g)[0] for age in range(5)] == expected[3:]


@pytest.mark.parametrize(
    ("given", "disturbances", "Psi", "Phi"),
    [
        ({}, 0, np.eye(3), np.zeros((2, 3))),
        ({}, 1, np.eye(3, 2), np.zeros((2, 2))),
        ({"sensor": [[1], [2]]}, 0, np.zeros((3, 1)), [[1], [2]]),
        ({"state": [[1], [2]]}, 1, [[1], [2], [0]], np.zeros((2, 1))),
        ({"state": [[1], [2], [3]], "sensor": [[4], [5]]}, 1, [[1], [2], [3]], [[4], [5]]),
    ],
)
def test_absent_profiles(given, disturbances, Psi, Phi):
    fault, model = jgir.Step(**given), MODEL.replace(disturbances=disturbances)
    matrices = fault_matrices(fault, model)
    assert_array_equal(matrices["Psi"], Psi)
    assert_array_equal(matrices["Phi"], Phi)
    assert fault_size(fault, model) == np.shape(Psi)[1]


def test_a_users_own_shape_starts_at_the_onset():
    class Decay(jgir.AbstractFault):
        def shape(self, age):
            return 1 / (1 + age)

    assert_array_equal(shape_from(Decay(), 2, 4, float), [0, 0, 1, 0.5])
    with pytest.raises(jgir.InputError, match="Decay needs a generator"):
        Decay().generator()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"state": [1, 0, 0]}, r"state must have shape \(n, m\)"),
        ({"state": np.eye(3), "sensor": np.eye(2)}, r"sensor must have shape \(p, 3\)"),
        ({"state": np.eye(2)}, "state must have one row for each of the model's 3 states"),
        ({"sensor": np.eye(3)}, "sensor must have one row for each of the model's 2 outputs"),
        ({"sensor": [[np.nan], [1]]}, "sensor must be finite"),
    ],
)
def test_a_bad_fault(given, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.Detector(MODEL, jgir.Kalman(), jgir.Impulse(**given))
