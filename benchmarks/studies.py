"""What findings.py is made of: runs and comparisons that resume, and tables with intervals."""

import csv
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import dbt_lightning as dbt
from dbt_lightning import config
from dbt_lightning.analysis.measures.statistics import Interval, confidence_interval, paired_test
from dbt_lightning.geometry import Geometry, Scanner
from dbt_lightning.workflows.tables import write_csv

Rows = list[dict[str, Any]]


def read(path: Path) -> Rows:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def trained(out: Path, *words: str) -> Path:
    """`dbt train`, unless that run has finished. Prints how long its steps took."""
    if not (out / "report.html").exists():
        command = [sys.executable, "-m", "dbt_lightning", "train", "logger=csv", f"out={out}", "resume=auto", *words]
        if subprocess.run(command, stdout=sys.stderr).returncode:
            sys.exit(f"`dbt train {' '.join(words)}` failed.")
    settings, log = dbt.Run(out).config, read(max(out.glob("csv/*/metrics.csv")))
    rate = [float(row["speed/samples_per_s"]) for row in log if row["speed/samples_per_s"]][-1]
    steps = settings["trainer"]["max_steps"]
    print(f"{out.name}: {steps} steps in {steps * settings['data']['batch_size'] / rate / 60:.1f} minutes", flush=True)
    return out


def geometry_of(run: Path, **changes: Any) -> Geometry:
    return config.build(Scanner, dbt.Run(run).config["geometry"] | changes, "geometry").build()


def kept(path: Path, make: Callable[[], Rows]) -> Rows:
    """The rows in a CSV file, which the first call makes. Prints each method's note, which says how it was tuned."""
    if not path.exists():
        write_csv(path, make())
    rows = read(path)
    for method, note in {row["method"]: row["note"] for row in rows if row.get("note")}.items():
        print(f"{method}: {note}")
    return rows


def evaluated(out: Path, methods: Mapping[str, Any], **keys: Any) -> Rows:
    """`dbt evaluate`'s cases.csv, under these names for the methods."""

    def make() -> Rows:
        found = dbt.evaluate(list(methods.values()), out=out, overwrite=True, **keys).comparison
        names = dict(zip(found.methods, methods, strict=True))
        rows = read(out / "cases.csv")
        return [row | {"method": names[row["method"]], "note": found.notes[row["method"]]} for row in rows]

    return kept(out.with_name(f"{out.name}.csv"), make)


def show(title: str, rows: Rows, measures: Mapping[str, str], pairs: Sequence[tuple[str, str]] = ()) -> None:
    """Each method's mean, and each pair's difference, with 95% intervals. `measures` gives each one's format."""

    def values(measure: str, *methods: str) -> np.ndarray:
        cells = [[row.get(measure, "") for row in rows if row["method"] == method] for method in methods]
        table = np.array([[None if cell == "" else cell for cell in line] for line in cells], dtype=float)
        return table[:, np.isfinite(table).all(0)]

    def cell(found: Interval, style: str, sign: str = "") -> str:
        some = f" (n = {found.n})" * (found.n < len(rows) / len(names))
        return f"{found.mean:{sign}{style}} ± {found.high - found.mean:{style}}{some}" if found.n else ""

    names = dict.fromkeys(row["method"] for row in rows)
    print(f"\n{title}\n\n| | {' | '.join(measures)} |\n|---{'|---' * len(measures)}|")
    for method in names:
        cells = (cell(confidence_interval(values(key, method)[0]), style) for key, style in measures.items())
        print(f"| {method} | {' | '.join(cells)} |")
    for pair in pairs:
        cells = (cell(paired_test(*values(key, *pair)).difference, style, "+") for key, style in measures.items())
        print(f"| {' − '.join(pair)} | {' | '.join(cells)} |")
    print(flush=True)
