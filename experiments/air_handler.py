"""Fit an air handler on its healthy days, and judge each day by itself.

The data is LBNL's, by Granderson and others; docs/real-data.md says where to get it. A healthy day
is judged by a monitor that was fitted on the other healthy days. The outputs are the supply and
mixed air temperatures. Every other column that has values is an input, but for the set points,
which act only through the commands.
"""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np
import polars as pl

import jgir

OUTPUTS = ["AHU: Supply Air Temperature", "AHU: Mixed Air Temperature"]
LABEL = "Fault Detection Ground Truth"


def judge(path: Path) -> None:
    table = pl.read_csv(path, infer_schema=False).rename(str.strip)
    dates = table["Datetime"].str.split(" ").list.first().to_numpy()
    table = table.drop("Datetime").select(pl.all().str.strip_chars().cast(float, strict=False))
    others = [x for x in table.columns if x not in (*OUTPUTS, LABEL) and "Set Point" not in x]
    inputs = [x for x in others if table[x].null_count() < len(table) / 2]
    y = table[OUTPUTS].to_numpy()
    u = table[inputs].fill_null(strategy="forward").fill_null(strategy="backward").to_numpy()
    days = {date: dates == date for date in dict.fromkeys(dates)}
    healthy = [date for date, rows in days.items() if not table[LABEL].to_numpy()[rows].any()]

    def fitted(without: str | None) -> jgir.Monitor:
        used = [days[date] for date in healthy if date != without]
        logs = [y[rows] for rows in used], [u[rows] for rows in used]
        # A fault that lasts all day would pass for the operating point if that could drift.
        return jgir.fit_monitor(*logs, outputs=OUTPUTS, inputs=inputs, drift=False).monitor

    whole, alarms = fitted(None), {}
    for date, rows in days.items():
        found = (fitted(date) if date in healthy else whole).detect(y[rows], u[rows])
        alarms[date] = found.verdict == "fault"
        first = found.episodes[0] if found.episodes else next(iter(found.reasons), "")
        truth = "healthy" if date in healthy else "faulty"
        print(f"{date:10} {truth:8} {found.verdict:13} {len(found.episodes):2} {first}", flush=True)
    false = int(np.sum([alarms[date] for date in healthy]))
    print(
        f"{path.name}: a fault on {false} of {len(healthy)} healthy days, and on "
        f"{sum(alarms.values()) - false} of {len(days) - len(healthy)} faulty days"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds lbnl/")
    paths = sorted((parser.parse_args().data / "lbnl").glob("*.csv"))
    if not paths:
        parser.error("lbnl/ holds no CSV file")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jgir.ModelWarning)
    for path in paths:
        judge(path)


if __name__ == "__main__":
    main()
