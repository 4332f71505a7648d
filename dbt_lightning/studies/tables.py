"""Tables for the terminal and for spreadsheets."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dbt_lightning._files import atomic_write, write_text
from dbt_lightning.analysis.measures.catalog import GROUPS, MEASURES, why_undefined
from dbt_lightning.errors import InputError, suggest

if TYPE_CHECKING:
    from dbt_lightning.analysis.comparison.results import Comparison

Rows = Sequence[Mapping[str, object]]

BY_MEDIAN = ("calcification_cnr", "calcification_d_prime")
"""A few specks on a flat background would rule their means."""
_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "′": "$'$", "‖": r"$\|$", "−": "$-$"}
)


def _columns(rows: Rows) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def _is_missing(value: object) -> bool:
    return value is None or (isinstance(value, float) and not math.isfinite(value))


def _text(value: object) -> str:
    if _is_missing(value):
        return "undefined"
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)  # a control character would drive the terminal


def print_table(rows: Rows, title: str) -> None:
    """Print rows under their keys. Columns that do not fit go on in a further table, which repeats the first."""
    console = Console(highlight=False)
    console.print(Text(f"\n{_text(title)}", style="bold"))
    cells = {key: [_text(row.get(key, "")) for row in rows] for key in _columns(rows)}
    if not cells:
        return
    widths = {
        key: min(max(map(cell_len, [*texts, *_text(key).split()])), max(console.width // 2 - 2, 1)) or 1
        for key, texts in cells.items()
    }
    first, *others = cells
    parts = [[first]]
    for key in others:
        if len(parts[-1]) > 1 and sum(widths[k] + 2 for k in [*parts[-1], key]) - 2 > console.width:
            parts.append([first])
        parts[-1].append(key)
    for number, part in enumerate(parts):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
        for key in part:
            numeric = key != first and all(re.match(r"[-+]?\d|undefined$|$", text) for text in cells[key])
            justify = "right" if numeric else "left"
            table.add_column(Text(_text(key)), justify=justify, width=widths[key], overflow="fold")  # type: ignore[arg-type]
        for texts in zip(*(cells[key] for key in part), strict=True):
            table.add_row(*map(Text, texts))
        if number:
            console.print()
        console.print(table)


def mean_tables(comparison: "Comparison") -> dict[str, Rows]:
    """Each group of measures, with the best method first. A star marks a mean that leaves some cases out."""

    def cell(key: str, method: str) -> str:
        mean = comparison.mean(key, method)
        return MEASURES[key].text(mean) + "*" * (math.isfinite(mean) and bool(comparison.reasons(key, method)))

    methods = comparison.ranking()[1]
    return {
        title: [{"Method": method} | {group[key].heading: cell(key, method) for key in keys} for method in methods]
        for title, group in GROUPS.items()
        if (keys := [key for key in comparison.measures if key in group])
    }


def print_comparison(comparison: "Comparison") -> None:
    """The means, then how each method was set up and why any mean is undefined."""
    (ranked_by, methods), tables = comparison.ranking(), mean_tables(comparison)
    order = f", ranked by {MEASURES[ranked_by].title}" if ranked_by else ""
    for number, (title, rows) in enumerate(tables.items()):
        print_table(rows, title if number else f"Means over {comparison.size()}{order}")
    undefined: dict[tuple[str, str], list[str]] = {}
    for key, method in product(comparison.measures, methods):
        if reason := why_undefined(comparison.mean(key, method)):
            undefined.setdefault((method, reason), []).append(MEASURES[key].title)
    remarks = [f"{method}: {comparison.notes[method]}" for method in methods if comparison.notes[method]]
    remarks += [f"{method}: {', '.join(titles)} undefined, as {why}." for (method, why), titles in undefined.items()]
    if any(str(text).endswith("*") for rows in tables.values() for row in rows for text in row.values()):
        remarks.append("* Leaves out cases or lesions where it is undefined. The report says why.")
    print("", *map(_text, remarks), sep="\n")


def _inert(value: object) -> object:
    """A cell that no spreadsheet takes for a formula. Numbers stay numbers, and undefined ones are left empty."""
    if _is_missing(value):
        return ""
    if isinstance(value, int | float):
        return value
    text = str(value)
    is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text)
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r]", text) and not is_number else text


def write_csv(path: Path, rows: Rows) -> None:
    """Write rows under the union of their keys, in UTF-8."""
    columns = _columns(rows)
    with atomic_write(path) as scratch, scratch.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, columns))
        writer.writerows([_inert(row.get(key)) for key in columns] for row in rows)


def check_names(names: Mapping[str, str], known: Sequence[str]) -> None:
    for name in set(names) - set(known):
        raise InputError(f"names.{name} renames nothing. {suggest(name, set(known))}")


def comparison_rows(comparison: "Comparison") -> list[dict[str, str]]:
    """Each method's means, with their 95% intervals, and for CNR and d′ their medians over all lesions."""

    def cell(key: str, method: str) -> str:
        if key not in BY_MEDIAN:
            return MEASURES[key].with_interval(*comparison.interval(key, method)[:3])
        values = comparison.table(key, [method], by_lesion=True)
        return MEASURES[key].text(float(np.median(values)) if len(values) else math.nan)

    headings = {
        key: f"Median {MEASURES[key].heading}" if key in BY_MEDIAN else MEASURES[key].heading
        for key in comparison.measures
    }
    return [
        {"Method": m} | {heading: cell(key, m) for key, heading in headings.items()} for m in comparison.ranking()[1]
    ]


def write_for_papers(stem: Path, rows: Rows, names: Mapping[str, str] | None = None) -> None:
    """Write the table as Markdown and as LaTeX, for booktabs. `names` replace those in the first column."""
    columns = _columns(rows)
    lines = [columns, *([_text(row.get(key, "")) for key in columns] for row in rows)]
    lines[1:] = [[_text((names or {}).get(first, first)), *others] for first, *others in lines[1:]]
    markdown = [[re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", cell) for cell in line] for line in lines]
    markdown.insert(1, ["---", *["---:"] * (len(columns) - 1)])
    write_text(stem.with_suffix(".md"), "".join(f"| {' | '.join(line)} |\n" for line in markdown))
    head, *body = (" & ".join(cell.translate(_LATEX) for cell in line) + " \\\\\n" for line in lines)
    begin = f"\\begin{{tabular}}{{l{'r' * (len(columns) - 1)}}}\n\\toprule\n{head}\\midrule\n"
    write_text(stem.with_suffix(".tex"), begin + "".join(body) + "\\bottomrule\n\\end{tabular}\n")
