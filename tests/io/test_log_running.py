import pytest

import jgir
from jgir._io.logs import Columns, RowReader

LINES = ["flow,set point,on", "1,5,true", ",0,false", "0,,", ",-2,true"]


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("on", [1, 0, 0, 1]),
        ("Set Point", [1, 0, 0, 1]),
        ("set point > 0", [1, 0, 0, 0]),
        ("set point<=-2e0", [0, 0, 0, 1]),
        ("flow != 0", [1, 1, 0, 0]),
        ("on == 0", [0, 1, 1, 0]),
    ],
)
def test_any_column_may_say_when_the_plant_runs(tmp_path, condition, expected):
    (tmp_path / "log.csv").write_text("\n".join(LINES))
    log = jgir.read_log(tmp_path / "log.csv", "flow", inputs="set point", running=condition)
    assert log.running.dtype == bool and log.running.tolist() == expected
    assert log.y.shape == log.u.shape == (4, 1)
    reader = RowReader(Columns(("flow",), ("set point",), running=condition))
    assert [row.running for line in LINES for row in reader.feed(line)] == expected


@pytest.mark.parametrize("text", ["", "on = 1", "on > flow", "on > 0 and flow > 0", "> 1", 3])
def test_only_one_comparison_with_a_number_is_taken(text):
    with pytest.raises(jgir.InputError, match="one comparison of a column with a number"):
        Columns(("flow",), running=text)


def test_values_of_a_stopped_plant_are_not_taken_for_codes(tmp_path):
    rows = [f"{3 + k / 1000},1" for k in range(30)] + ["0,0", "0,", "0,"]
    (tmp_path / "log.csv").write_text("\n".join(["press,on", *rows, ""]))
    for running, suspected in ((None, True), ("on", False), ("press > 1", False)):
        notes = jgir.read_log(tmp_path / "log.csv", "press", running=running).notes
        assert any("repeats far outside" in note for note in notes) == suspected
