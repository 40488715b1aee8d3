"""What the commands take of a machine, and what they do when it fails them."""

import errno
import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import pytest

from jgir._cli import options, resources

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's pipes and devices")


def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    return open(writing, "w")


@pytest.mark.parametrize(
    ("stream", "message"),
    [(closed_pipe, "it was closed"), (lambda: open("/dev/full", "w"), "No space left")],  # noqa: SIM115
)
@pytest.mark.parametrize("command", ["detect m.toml log.csv", "watch m.toml --state s", "--help"])
def test_lost_output_is_neither_a_fault_nor_a_bug(cli, files, stream, message, command):
    with stream() as broken, pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdout", broken)
        assert message in cli(command, "".join(files).encode(), status=2).err
    # An event that nobody got must come again.
    assert not Path("s").exists()


def test_lost_notes_cost_no_result(cli, files):
    with closed_pipe() as broken, pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stderr", broken)
        assert cli("watch m.toml", "".join(files).encode()).out.count('"event"') == 3


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 8 bytes"), 2, "out of memory"),
        (jax.errors.JaxRuntimeError("INTERNAL: Out of memory allocating"), 2, "out of memory"),
        (OSError(errno.ENOSPC, "No space left", "f"), 2, "f: No space left"),
        (jax.errors.JaxRuntimeError("INTERNAL: other"), 3, "Traceback"),
    ],
)
def test_only_a_bug_is_called_one(cli, monkeypatch, error, status, message):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(options, "open_monitor", fail)
    assert message in cli("detect m.toml log.csv", status=status).err


@pytest.mark.parametrize(
    ("own", "limits", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("3:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": "50", "cpu/cpu.cfs_period_us": "100"}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 64),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, own, limits, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    texts = {"proc/self/cgroup": own} | {f"sys/fs/cgroup/{x}": text for x, text in limits.items()}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert resources.usable_cores(tmp_path) == cores


@pytest.mark.parametrize(
    ("command", "chosen", "expected"),
    [
        ("watch", {}, ("cpu", 1)),
        ("detect", {"JAX_PLATFORMS": "cuda"}, (None, 1)),
        ("calibrate", {}, (None, 4)),
        ("calibrate", {"JAX_NUM_CPU_DEVICES": "32"}, (None, None)),
    ],
)
def test_a_command_takes_few_devices_unless_asked(monkeypatch, tmp_path, command, chosen, expected):
    settings, old = {}, tmp_path / "jgir" / "old-cache"
    old.parent.mkdir()
    for age, path in enumerate([old, old.with_name("new-cache"), old.with_name("other")]):
        path.write_bytes(b"12345678")
        os.utime(path, (age, age))
    monkeypatch.setattr(os, "environ", chosen | {"XDG_CACHE_HOME": str(tmp_path)})
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr(resources, "usable_cores", lambda: 64)
    monkeypatch.setattr(resources, "CACHE_BYTES", 10)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    resources.configure(command)
    assert (settings.get("jax_platforms"), settings.get("jax_num_cpu_devices")) == expected
    assert sorted(os.listdir(old.parent)) == ["new-cache", "other"]


@pytest.mark.slow
def test_a_cache_entry_that_was_cut_short_is_replaced(cli, files, tmp_path):
    own = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", "jgir", "detect", "m.toml", "log.csv"]
    options = {"env": own | {"XDG_CACHE_HOME": str(tmp_path)}, "capture_output": True}
    whole = subprocess.run(command, check=True, **options)
    entry = max(tmp_path.glob("jgir/*-cache"), key=lambda path: path.stat().st_size)
    os.truncate(entry, 100)
    again = subprocess.run(command, check=True, **options)
    assert entry.stat().st_size > 100
    assert again.stdout == whole.stdout and b"cache" not in again.stderr
