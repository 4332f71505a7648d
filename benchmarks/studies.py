"""What findings.py is made of: runs and comparisons that resume, and tables with intervals."""

import csv
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from figures import record

import dbt_lightning as dbt
from dbt_lightning import config
from dbt_lightning.analysis.measures.catalog import MEASURES
from dbt_lightning.analysis.measures.statistics import confidence_interval, paired_test
from dbt_lightning.geometry import Geometry, Scanner
from dbt_lightning.studies.tables import write_csv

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


def show(table: str, rows: Rows, measures: Mapping[str, str], pairs: Sequence[tuple[str, str]] = ()) -> None:
    """Record each method's mean, and each pair's difference with its 95% interval. `measures` gives their formats."""

    def values(measure: str, *methods: str) -> np.ndarray:
        cells = [[row.get(measure, "") for row in rows if row["method"] == method] for method in methods]
        found = np.array([[None if cell == "" else cell for cell in line] for line in cells], dtype=float)
        return found[:, np.isfinite(found).all(0)]

    titles = {key: MEASURES[key].heading if key in MEASURES else key for key in measures}

    def line(title: str, numbers: Mapping[str, float], sign: str = "") -> dict[str, str]:
        cells = {titles[key]: f"{x:{sign}{measures[key]}}" if np.isfinite(x) else "" for key, x in numbers.items()}
        return {"Method": title} | cells

    names = dict.fromkeys(row["method"] for row in rows)
    lines = [line(name, {key: confidence_interval(values(key, name)[0]).mean for key in measures}) for name in names]
    for first, second in pairs:
        found = {key: paired_test(*values(key, first, second)).difference for key in measures}
        lines.append(line(f"{first} less {second}", {key: each.mean for key, each in found.items()}, "+"))
        lines.append(line("… give or take", {key: each.high - each.mean for key, each in found.items()}))
    record(table, lines)
