import functools
import itertools

import numpy as np
import pytest
from design_cases import dense_table
from scipy import stats

import jgir

FAULTS = {f"f{i}": jgir.Step(state=np.eye(5)[:, [x]]) for i, x in enumerate([2, 2, 3, 4], 1)}
ROWS = 12


def krysander():
    A = np.diag([-1.0, -2, -3, -4, -5])
    A[[0, 0, 1, 1, 2, 3], [1, 4, 2, 3, 4, 4]] = 1
    noise = {"Q": 1e-6 * np.eye(5), "R": 1e-4 * np.eye(5), "P0": np.eye(5)}
    return jgir.Model(A=np.eye(5) + 0.1 * A, C=np.eye(5), output_names=list("12345"), **noise)


def choose(**options):
    return jgir.choose_sensors(krysander(), FAULTS, rows=ROWS, **options)


@functools.cache
def table_with(outputs):
    part = krysander().replace(C=np.eye(5)[list(outputs)], R=1e-4 * np.eye(len(outputs)))
    return dense_table(part, [*FAULTS.values()], ROWS, before=ROWS)


def test_the_sets_of_the_fault_diagnosis_toolbox():
    assert {"".join(x.names) for x in choose(size=100)} == {"1", "2", "34"}
    found = choose(size=100, isolate=True, alike=[("f1", "f2")])
    assert {"".join(x.names) for x in found} == {"13", "14", "23", "24", "34"}


@pytest.mark.parametrize(
    ("size", "isolate"), [(0.02, False), (0.1, False), (0.05, True), (0.3, True)]
)
def test_every_set_by_brute_force(size, isolate):
    cost = np.array([0.0, 2.5, 4.0, 1.0, 1.25])
    wanted = np.column_stack([np.ones(4), isolate * (1 - np.eye(4))]) > 0
    wanted[:2, 1:3] = False
    enough = {}
    for outputs in itertools.chain(*(itertools.combinations(range(5), k) for k in range(1, 6))):
        table = table_with(outputs)
        power = stats.ncx2.sf(stats.chi2.isf(0.02, 1), 1, 2 * size**2 * table[wanted].min() + 1e-9)
        if power >= 0.8 and not any(set(x) < set(outputs) for x in enough):
            enough[outputs] = table
    options = {"isolate": True, "alike": [("f1", "f2")]} if isolate else {}
    options |= {"size": size, "power": 0.8, "false_alarm": 0.02, "cost": cost}
    found = choose(**options, limit=None)
    assert {x.outputs for x in found} == set(enough)
    assert [x.cost for x in found] == sorted(cost[list(x)].sum() for x in enough)
    np.testing.assert_allclose(found[0].distinguishability, enough[found[0].outputs], 1e-6, 1e-6)
    assert choose(**options, limit=1) == found[:1]


def test_the_size_that_a_refusal_names_is_the_least_that_works():
    with pytest.raises(jgir.InputError, match="from health at size") as refusal:
        choose(size=1e-4)
    least = float(str(refusal.value).split("size of ")[1].split(",")[0])
    assert choose(size=1.01 * least)
    with pytest.raises(jgir.InputError):
        choose(size=0.99 * least)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"isolate": True}, "fault 'f1' from fault 'f2' at any size.*alike"),
        ({"isolate": True, "alike": ["f1", "f2"]}, "list of groups"),
        ({"alike": [("f1", "f2")]}, "needs isolate"),
        ({"size": {"f1": 1}}, "exactly the keys"),
        ({"cost": [1, 1, -1, 1, 1]}, "0 or more"),
        ({"power": 0.005}, "above false_alarm"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jgir.InputError, match=message):
        choose(**options)
