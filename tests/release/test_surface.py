"""Whatever a release offered must still be accepted. Additions are fine.

Never regenerate a listing. At a release, add one: python tests/surface.py > surface-VERSION.json
"""

import json
from pathlib import Path

import pytest
import surface

import jgir

LISTINGS = sorted(Path(__file__).parent.glob("surface-*.json"))
POSITIONAL = ("positional_only", "positional_or_keyword", "var_positional")
# None is the old default, except where that gave a wrong result: a window within a dead time.
CORRECTED = [("fit_monitor", "the default of window is no longer 50")]


@pytest.fixture(params=LISTINGS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


def breaks(old, new):
    """Why a call that was valid for the parameters `old` may fail, or change, with `new`."""
    found, unmatched = [], list(new)
    for place, (name, kind, *default) in enumerate(old):
        if name.startswith("_") and default:
            continue
        if kind in POSITIONAL:
            same = new[place : place + 1]
            same = [p for p in same if p[0] == name or kind != "positional_or_keyword"]
        else:
            same = [p for p in new if (p[1] == kind if kind == "var_keyword" else p[0] == name)]
        widened = kind in ("positional_only", "keyword_only")
        same = [p for p in same if p[1] == kind or (widened and p[1] == "positional_or_keyword")]
        if not same:
            found.append(f"{name} is gone, has moved or is no longer {kind}")
            continue
        unmatched.remove(same[0])
        if default and same[0][2:] != default:
            found.append(f"the default of {name} is no longer {default[0]!r}")
    required = [name for name, kind, *default in unmatched if not default and kind[:4] != "var_"]
    return found + [f"{name} is new and required" for name in required]


def assert_none(problems):
    found = [(place, problem) for place, own in problems.items() for problem in own]
    assert not [problem for problem in found if problem not in CORRECTED]


def test_every_name_is_still_exported(released):
    for path in released["exports"]:
        module, _, name = path.rpartition(".")
        owner = getattr(jgir, module) if module else jgir
        assert name in owner.__all__ and hasattr(owner, name), path
    assert {"noise", "paper"} <= set(jgir.__all__)


def closest(path, differences):
    """The fewest differences among the things that a path may stand for."""
    return min(map(differences, surface.resolve(path)), key=len, default=["it is gone"])


def test_every_call_is_still_accepted(released):
    assert_none(
        {
            path: closest(path, lambda thing, old=old: breaks(old, surface.parameters(thing)))
            for path, old in released["parameters"].items()
        }
    )


def test_every_type_keeps_its_members(released):
    assert_none(
        {
            path: closest(path, lambda kind, old=old: set(old) - set(surface.members(kind)))
            for path, old in released["members"].items()
        }
    )


def test_every_tuple_unpacks_as_it_did(released):
    for path, fields in released["tuples"].items():
        today = [getattr(kind, "_fields", None) for kind in surface.resolve(path)]
        assert tuple(fields) in today, path


def test_every_command_line_is_still_accepted(released):
    def ordered(parameters):
        return sorted(parameters, key=lambda parameter: parameter[1] not in POSITIONAL)

    today = surface.commands()
    assert_none(
        {
            name: breaks(ordered(old), ordered(today[name])) if name in today else ["it is gone"]
            for name, old in released["commands"].items()
        }
    )


def test_errors_keep_their_bases_and_attributes():
    error = jgir.FilterError("unstable", 7, 2.5)
    assert (error.row, error.largest_alpha, error.diagnosis) == (7, 2.5, None)
    assert isinstance(error, RuntimeError) and issubclass(jgir.InputError, ValueError)
    assert issubclass(jgir.ModelWarning, UserWarning)


@pytest.mark.parametrize(
    ("new", "count"),
    [
        (lambda a, b=1, *, c=2: 0, 0),
        (lambda a=0, b=1, c=2, *more, d=3, **options: 0, 0),
        (lambda x, b=1, *, c=2: 0, 2),
        (lambda a, z=0, b=1, *, c=2: 0, 1),
        (lambda a, *, b=1, c=2: 0, 1),
        (lambda a, b, *, c=2: 0, 1),
        (lambda a, b=1, *, c=3: 0, 1),
        (lambda a, b=1: 0, 1),
        (lambda a, b=1, *, c=2, d: 0, 1),
    ],
)
def test_the_comparison_tells_additions_from_breaks(new, count):
    old = surface.parameters(lambda a, b=1, *, c=2: 0)
    assert len(breaks(old, surface.parameters(new))) == count
