import io
import json
import zipfile

import numpy as np
import plants
import pytest

import jgir

JUMPS = [("a", 60, 1.5), ("b", 61, 2.0), ("drift", 150, -0.8), ("a", 390, 2.0)]


@pytest.mark.parametrize("robust", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_watcher_restored_every_few_rows_gives_the_same_events(tmp_path, robust):
    monitor = plants.monitor(jgir.Robust(jgir.Kalman()) if robust else None)
    (y, u), path, parts = plants.log(*JUMPS), tmp_path / "state", []
    y[100:103, 0] = np.nan
    jgir.save_checkpoint(path, monitor.watch())
    for stop in [*range(7, 400, 18), 400]:
        watcher = jgir.load_checkpoint(path, monitor)
        parts.append(watcher.feed(y[watcher.rows : stop], u[watcher.rows : stop]))
        jgir.save_checkpoint(path, watcher)
    parts.append(jgir.load_checkpoint(path, monitor).finish())
    whole = monitor.detect(y, u)
    assert len(whole.events) == 4
    assert sum((part.events for part in parts), ()) == whole.events
    assert sum((part.alarms for part in parts), ()) == whole.alarms
    np.testing.assert_array_equal(np.concatenate([p.statistic for p in parts]), whole.statistic)


@pytest.fixture
def saved(tmp_path):
    watcher = plants.monitor().watch()
    watcher.feed(*plants.log())
    jgir.save_checkpoint(tmp_path / "state", watcher)
    return tmp_path / "state"


@pytest.mark.parametrize(
    "other",
    [{"threshold": 33.0}, {"filter": jgir.HInfinity(1.0)}, {"filter": jgir.Robust(jgir.Kalman())}],
)
def test_another_monitors_checkpoint_is_refused(saved, other):
    with pytest.raises(jgir.InputError, match="another monitor"):
        jgir.load_checkpoint(saved, plants.monitor(**other))


def test_a_later_format_asks_for_an_upgrade(saved):
    arrays = dict(np.load(saved, allow_pickle=False))
    header = json.loads(arrays["header"].tobytes())
    assert header["format"] == 3
    arrays["header"] = np.frombuffer(json.dumps(header | {"format": 4}).encode(), np.uint8)
    with saved.open("wb") as file:
        np.savez(file, **arrays)
    with pytest.raises(jgir.InputError, match=r"format 4.*Upgrade"):
        jgir.load_checkpoint(saved, plants.monitor())


def test_damage_and_pickles_are_refused(saved):
    whole, pickled = saved.read_bytes(), io.BytesIO()
    np.savez(pickled, header=np.array([{}], dtype=object))
    with zipfile.ZipFile(saved) as archive:
        at = archive.getinfo("y.npy").header_offset + 300
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    for data in (b"", b"text", whole[: len(whole) // 2], flipped, pickled.getvalue()):
        saved.write_bytes(data)
        with pytest.raises(jgir.InputError, match="damaged"):
            jgir.load_checkpoint(saved, plants.monitor())
