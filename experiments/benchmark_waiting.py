"""How long a user waits: whole commands and first calls, as ratios measured in one run.

Each is timed in a new process, against `import jax`, or with `--against` beside another commit of
this repository. The two take turns, and the best time of each counts.
"""

import argparse
import compileall
import gzip
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
EXCHANGER = [
    *("healthy.csv", "--outputs", "flow,level,t_in,t_out,pressure,current"),
    *("--inputs", "flow_sp,steam", "--time", "time"),
]
Timer = Callable[[], float]


class Version:
    """A copy of jgir, with a folder of its own for logs, monitors and compiled programs."""

    def __init__(self, source: Path, folder: Path, data: Path | None) -> None:
        self.source, self.folder = source, folder
        folder.mkdir()
        compileall.compile_dir(source / "jgir", quiet=1)
        for name in ("healthy.csv", "ok.csv"):
            packed = (HERE / "heat_exchanger" / f"{name}.gz").read_bytes()
            (folder / name).write_bytes(gzip.decompress(packed))
        if data is not None:
            header = ",".join(f"y{i}" for i in range(52))
            rows = np.loadtxt(data / "d00.dat").T
            np.savetxt(folder / "52.csv", rows, "%.8g", ",", header=header, comments="")

    def python(self, *arguments: str, cold: bool = False) -> tuple[float, str]:
        """The seconds and the output. A `cold` run finds no compiled program on disk."""
        if cold:
            shutil.rmtree(self.folder / "cache", ignore_errors=True)
        own = {"PYTHONPATH": str(self.source), "XDG_CACHE_HOME": str(self.folder / "cache")}
        environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=self.folder,
            env=environment | own,
            capture_output=True,
            text=True,
        )
        if done.returncode > 1 or "Traceback" in done.stderr:
            raise SystemExit(f"{' '.join(arguments)} failed:\n{done.stderr}")
        return time.perf_counter() - start, done.stdout

    def command(self, *arguments: str, cold: bool = False) -> Timer:
        return lambda: self.python("-m", "jgir", *arguments, cold=cold)[0]

    def fit(self, *arguments: str) -> Timer:
        def run() -> float:
            (self.folder / "monitor.toml").unlink(missing_ok=True)
            return self.command("fit", *arguments, "-o", "monitor.toml", cold=True)()

        return run

    def tune(self) -> float:
        seconds, rate = self.python(str(HERE / "contestants" / "first_tuning.py"))[1].split()
        print(f"  {self.folder.name}: detects {rate} on fresh runs", flush=True)
        return float(seconds)


def compare(title: str, ours: Timer, peer: str, theirs: Timer, turns: int) -> None:
    mine, other = np.min([(ours(), theirs()) for _ in range(turns)], axis=0)
    print(f"{title}: {mine:.2f} s, {mine / other:.2f} times {peer} ({other:.2f} s)", flush=True)


def timers(job: str, version: Version) -> dict[str, Timer]:
    if job == "help":
        return {"jgir --help": version.command("--help")}
    if job == "tune":
        return {"tune, first call": version.tune}
    if job == "detect":
        version.fit(*EXCHANGER)()
        detect = ("detect", "monitor.toml", "ok.csv")
        return {
            "jgir detect, first run": version.command(*detect, cold=True),
            "jgir detect, second run": version.command(*detect),
        }
    outputs = ",".join(f"y{i}" for i in range(52))
    log = EXCHANGER if job == "fit" else ["52.csv", "--outputs", outputs]
    return {f"jgir fit {log[0]}": version.fit(*log)}


def checked_out(commit: str, folder: Path) -> Path:
    archive = folder / "source.zip"
    subprocess.run(["git", "archive", "-o", archive, commit, "jgir"], cwd=HERE.parent, check=True)
    shutil.unpack_archive(archive, folder / "source")
    return folder / "source"


def main() -> None:
    jobs = ["help", "detect", "fit", "tune", "fit-52"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"default: all of {', '.join(jobs)}")
    parser.add_argument("--against", help="a commit to compare with, in place of `import jax`")
    parser.add_argument("--data", type=Path, help="Tennessee Eastman's folder, which fit-52 needs")
    parser.add_argument("--turns", type=int, default=2)
    given = parser.parse_args()
    jobs = jobs if given.data else jobs[:-1]
    if unknown := set(given.jobs) - set(jobs):
        parser.error(f"no job {', '.join(unknown)}; choose from {', '.join(jobs)}, or give --data")
    with tempfile.TemporaryDirectory() as name:
        folder, then = Path(name), None
        now = Version(HERE.parent, folder / "today", given.data)
        if given.against:
            then = Version(checked_out(given.against, folder), folder / "other", given.data)

        def bare() -> float:
            return now.python("-c", "import jax")[0]

        for job in given.jobs or jobs:
            theirs = timers(job, then) if then else {}
            for title, ours in timers(job, now).items():
                peer = given.against or "import jax"
                compare(title, ours, peer, theirs.get(title, bare), given.turns)


if __name__ == "__main__":
    main()
