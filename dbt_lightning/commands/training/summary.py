"""The end of a sweep: a ranked table, summary.csv, and a page that plots the score against each swept key."""

import json
import logging
from contextlib import suppress
from pathlib import Path

from matplotlib.figure import Figure

from dbt_lightning._files import write_text
from dbt_lightning.analysis.report import html_figure, html_page, html_table
from dbt_lightning.commands.training.folder import RunFolder
from dbt_lightning.config import Node
from dbt_lightning.errors import InputError
from dbt_lightning.studies.tables import print_table, write_csv

log = logging.getLogger(__name__)

_TEST_MEASURES = ("psnr_db", "interior_psnr_db", "ssim")
_RANKING = "Jobs are ranked by validation PSNR, and only among those with the same cases, which share a letter."


def summarise(folder: Path) -> dict[str, Node]:
    """Write the summary of every job in the folder, and return their states by name."""
    runs = [RunFolder(path.parent) for path in sorted(folder.glob("*/run.json"))]
    states = {run.path.name: run.state() for run in runs}
    if not runs:
        return states
    keys = list(dict.fromkeys(key for state in states.values() for key in state.get("swept", {})))
    rows = _ranked([_row(run, keys) for run in runs])
    write_csv(folder / "summary.csv", rows)
    shown = ["rank", "cases", *keys, "val_psnr_db", "test_psnr_db", "status"]
    print_table([{key: "" if row[key] is None else row[key] for key in shown} for row in rows], f"Sweep {folder.name}")
    scored = [row for row in rows if row["rank"]]
    sections: dict[str, object] = {
        "Jobs": html_table([{k: "" if v is None else v for k, v in row.items()} for row in rows])
    }
    sections |= {f"Score against {key}": html_figure(_plot(scored, key)) for key in keys if scored}
    write_text(folder / "summary.html", html_page(f"Sweep {folder.name}", sections, notes=[_RANKING]))
    log.info(f"{_RANKING}\nWrote {folder / 'summary.csv'} and summary.html.")
    return states


def _row(run: RunFolder, keys: list[str]) -> Node:
    state, tested = run.state(), {}
    finished = state.get("status") == "finished"
    with suppress(OSError, ValueError, KeyError, InputError):
        tested = json.loads((run.path / "metrics.json").read_bytes())[run.read_config()["model"]["name"]]
    return {
        "rank": None,
        "cases": state.get("cases") if finished else None,
        **{key: state.get("swept", {}).get(key) for key in keys},
        "val_psnr_db": state.get("val_psnr_db") if finished else None,
        **{f"test_{measure}": tested.get(measure) for measure in _TEST_MEASURES},
        "status": state.get("status"),
        "folder": run.path.name,
        "error": state.get("error"),
    }


def _ranked(rows: list[Node]) -> list[Node]:
    scored = [row for row in rows if row["val_psnr_db"] is not None]
    groups = {
        key: [row for row in scored if row["cases"] == key] for key in dict.fromkeys(row["cases"] for row in scored)
    }
    ordered = []
    for number, group in enumerate(groups.values()):
        letter = chr(ord("A") + number % 26) + (str(number // 26) if number >= 26 else "")
        best_first = sorted(group, key=lambda row: -row["val_psnr_db"])
        ordered += [row | {"rank": rank, "cases": letter} for rank, row in enumerate(best_first, 1)]
    return ordered + [row | {"cases": None} for row in rows if row["val_psnr_db"] is None]


def _plot(rows: list[Node], key: str) -> Figure:
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    panel, texts = figure.subplots(), [str(row[key]) for row in rows]
    try:
        positions = [float(text) for text in texts]
        panel.set_xscale("log" if 0 < 10 * min(positions) <= max(positions) else "linear")
    except ValueError:
        names = sorted(set(texts))
        positions = [names.index(text) for text in texts]
        panel.set_xticks(range(len(names)), [name[-30:] for name in names], parse_math=False)
        panel.set_xlim(-0.5, len(names) - 0.5)
    for letter in dict.fromkeys(row["cases"] for row in rows):
        points = [(x, row["val_psnr_db"]) for x, row in zip(positions, rows, strict=True) if row["cases"] == letter]
        panel.plot(*zip(*points, strict=True), "o", label=f"cases {letter}")
    panel.set_xlabel(key, parse_math=False)
    panel.set_ylabel("validation PSNR (dB)")
    figure.legend(loc="outside right upper")
    return figure
