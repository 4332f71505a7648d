"""Lesions' and beads' positions from a CSV file, as people type it or spreadsheets save it."""

import csv
import io
import logging
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from dbt_lightning.errors import InputError, suggest
from dbt_lightning.geometry import Grid
from dbt_lightning.io.formats.text import read_text
from dbt_lightning.scan import Lesion

log = logging.getLogger(__name__)

Kind = Literal["mass", "calcification"]

MOST_LESIONS = 10_000
_DEFAULT_SPECK_MM = 0.3
_KINDS: dict[str, Kind] = dict.fromkeys(("mass", "masses"), "mass")
_KINDS |= dict.fromkeys(("calcification", "calcifications", "microcalcification", "calc", "mc"), "calcification")
_SYNONYMS = {"type": "kind", "case": "scan", "file": "scan", "phantom": "scan"}
_COLUMNS = {"scan", "kind", "diameter_mm", "radius_mm"} | {f"{a}_{unit}" for a in "zyx" for unit in ("mm", "voxel")}
_SUMMARY = re.compile(
    r"(grand |sub)?(totale?s?|sum(me|a)?|gesamt\w*|mean|average|median|count|合計|合计|总计|итого)\b", re.IGNORECASE
)
_EXAMPLE = "kind,z_mm,y_mm,x_mm,diameter_mm"


@dataclass(frozen=True)
class Mark:
    """One row of the file."""

    where: str
    scan: str | None
    kind: Kind
    position: tuple[float, float | None, float]
    in_voxels: bool
    radius_mm: float

    def on(self, grid: Grid) -> Lesion:
        z, y, x = self.position
        if y is None and grid.shape[1] > 1:
            raise InputError(f"{self.where} has no y. Only a 2D problem can do without: add a y_mm or y_voxel column.")
        z, y, x = grid.point_at((z, y or 0, x)).tolist() if self.in_voxels else (z, y or 0, x)
        return Lesion(self.kind, (z, y if grid.shape[1] > 1 else grid.center_mm[1], x), (self.radius_mm,) * 3)


def read_marks(path: Path, cases: Sequence[str]) -> dict[str, list[Mark]]:
    """Each case's marks. A row names its case by the file's path or name, with or without the ending."""
    (header_line, names), *rows = _table(path)
    columns = _columns(path, header_line, names)
    if not 0 < len(rows) <= MOST_LESIONS:
        raise InputError(f"{path} lists {len(rows)} lesions. It must list from 1 to {MOST_LESIONS}, a row each.")
    marks: dict[str, list[Mark]] = {case: [] for case in cases}
    seen: dict[object, int] = {}
    for line, cells in rows:
        where = f"Line {line} of {path}"
        if any(cells[len(names) :]):
            raise InputError(f"{where} has more cells than the header. Write decimal points, or quote the cells.")
        named = {name: cells[i] if i < len(cells) else "" for name, i in columns.items()}
        if aside := _no_lesion(where, named, cells):
            log.info(f"{where} is {aside}, and is skipped.")
            continue
        mark = _mark(where, named)
        for case in cases if mark.scan is None else [_case_named(mark.scan, cases, where)]:
            if (key := (case, mark.kind, mark.position)) in seen:
                raise InputError(f"{where} repeats the lesion of line {seen[key]}. Remove one of them.")
            seen[key] = line
            marks[case].append(mark)
    if not seen:
        raise InputError(f"{path} lists no lesion. Add a row for each.")
    return marks


def read_points(path: Path) -> list[list[float]]:
    """The points (z, y, x) in a table with the columns z_mm, y_mm and x_mm, such as the centres of beads."""
    (header_line, names), *rows = _table(path, "z_mm,y_mm,x_mm")
    headings, wanted, points = [_heading(name) for name in names], ("z_mm", "y_mm", "x_mm"), []
    if any(headings.count(name) != 1 for name in wanted):
        raise InputError(f"Line {header_line} of {path} must have one column each of z_mm, y_mm and x_mm.")
    for line, cells in rows:
        where = f"Line {line} of {path}"
        if any(cells[len(names) :]):
            raise InputError(f"{where} has more cells than the header. Write decimal points, or quote the cells.")
        named = {name: _plain([*cells, *[""] * len(names)][headings.index(name)]) for name in wanted}
        if aside := _no_lesion(where, named | {"kind": ""}, cells):
            log.info(f"{where} is {aside}, and is skipped.")
        elif (point := [_number(where, name, named[name]) for name in wanted]) in points:
            raise InputError(f"{where} repeats an earlier point. Remove one of them.")
        else:
            points.append(point)
    return points


def _no_lesion(where: str, named: dict[str, str], cells: list[str]) -> str | None:
    """What a row is, if it holds the columns' units or sums up the others."""
    if _plain(named["kind"]).lower() in _KINDS:
        return None
    units = {name: cell.lower().strip("()[] ") for name, cell in named.items() if name not in ("scan", "kind") and cell}
    if units and all(
        re.fullmatch(r"(in )?([cmuµμ]?m|milli\w+|vox\w*|pix\w*|px|index|-)", unit) for unit in units.values()
    ):
        for name, unit in units.items():
            if unit != "-" and name.endswith("_mm") != bool(re.search("mm|millimet", unit)):
                raise InputError(f"{where} gives {name} the unit '{unit}'. Convert that column, or correct its unit.")
        return "a row of units"
    return "a summary" if any(_SUMMARY.match(_plain(cell)) for cell in cells) else None


def _heading(cell: str) -> str:
    name = "_".join(re.findall(r"[a-z0-9]+", cell.lower())).replace("_voxels", "_voxel")
    return _SYNONYMS.get(name, name)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _table(path: Path, example: str = _EXAMPLE) -> list[tuple[int, list[str]]]:
    """The header, found by its names under any title and with any delimiter, and the rows below it."""
    text = read_text(path, "the positions", 2_000_000)
    for delimiter in ",;\t| ":
        try:
            rows = list(_rows(text, delimiter))
        except csv.Error as error:
            raise InputError(f"{path} is not a table of positions ({error}).") from None
        for start, (_, cells) in enumerate(rows):
            if sum(_heading(cell) in _COLUMNS | set("zyx") for cell in cells) >= 3:
                body = [row for row in rows[start + 1 :] if row[1] != cells and not row[1][0].startswith("# ")]
                return [rows[start], *body]
    raise InputError(f"{path} has no header that names its columns. Start it with a line such as {example}.")


def _columns(path: Path, line: int, cells: list[str]) -> dict[str, int]:
    names = [_heading(cell) for cell in cells]
    for synonym in set(_SYNONYMS.values()):  # `kind` itself wins over a `type` beside it
        exact = [i for i, cell in enumerate(cells) if cell.lower() == synonym]
        names = ["" if name == synonym and exact and i not in exact else name for i, name in enumerate(names)]
    if twice := [name for name in _COLUMNS if names.count(name) > 1]:
        raise InputError(f"Line {line} of {path} has two columns for {twice[0]}. Remove or rename one.")
    columns = {name: index for index, name in enumerate(names) if name in _COLUMNS}
    unit = "mm" if {"z_mm", "x_mm"} <= set(columns) else "voxel"
    if not {f"z_{unit}", f"x_{unit}"} <= set(columns):
        raise InputError(
            f"Line {line} of {path} must say the position with its unit: z_mm,y_mm,x_mm in the scanner's "
            "coordinates, or z_voxel,y_voxel,x_voxel as indices from 0."
        )
    if "kind" not in columns:
        raise InputError(f"Line {line} of {path} has no column called kind. Add one that says mass or calcification.")
    if not {"diameter_mm", "radius_mm"} & set(columns) and any(re.match("diam|radi|size", name) for name in names):
        raise InputError(f"Line {line} of {path} must say the size with its unit: diameter_mm or radius_mm.")
    other = "_voxel" if unit == "mm" else "_mm"
    return {name: index for name, index in columns.items() if name[1:] != other}


def _plain(cell: str) -> str:
    """Without typographic minus signs, full-width characters or control characters."""
    return re.sub(r"[\x00-\x1f]", " ", re.sub("[−–]", "-", unicodedata.normalize("NFKC", cell)))


def _number(where: str, name: str, cell: str) -> float:
    found = re.fullmatch(r"'?([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(mm)?", cell, re.IGNORECASE)
    value = float(found[1].replace(",", ".")) if found and (name.endswith("mm") or not found[2]) else math.nan
    if not abs(value) < 1e6:
        raise InputError(f"{where} has '{cell[:40]}' for {name}. Write a plain number, such as 12.5.")
    return value


def _mark(where: str, cells: dict[str, str]) -> Mark:
    cells = {name: cell if name == "scan" else _plain(cell) for name, cell in cells.items()}

    def number(name: str) -> float:
        return _number(where, name, cells[name])

    if (kind := _KINDS.get(cells["kind"].lower())) is None:
        if not cells["kind"]:
            raise InputError(f"{where} names no kind. Write mass or calcification, or remove it if it is no lesion.")
        raise InputError(f"{where} has the kind '{cells['kind'][:40]}'. Write mass or calcification.")
    if cells.get("diameter_mm") or cells.get("radius_mm"):
        radius = number("diameter_mm") / 2 if cells.get("diameter_mm") else number("radius_mm")
    elif kind == "mass":
        raise InputError(f"{where} is a mass with no size. Give its diameter_mm.")
    else:
        radius = _DEFAULT_SPECK_MM / 2
    if not 0.005 <= radius <= 50:
        raise InputError(f"{where} has a lesion {2 * radius:g} mm across. It must be from 0.01 to 100 mm.")
    if cells.get("scan") == "":
        raise InputError(f"{where} does not say which scan it is for. Fill in its scan column.")
    unit = "mm" if "z_mm" in cells else "voxel"
    position = number(f"z_{unit}"), number(f"y_{unit}") if cells.get(f"y_{unit}") else None, number(f"x_{unit}")
    return Mark(where, cells.get("scan"), kind, position, unit == "voxel", radius)


def _case_named(name: str, cases: Sequence[str], where: str) -> str:
    def parts(text: str) -> list[str]:
        return [part for part in re.split(r"[/\\]", unicodedata.normalize("NFC", text)) if part not in ("", ".")]

    def matches(case: str, fold: bool) -> bool:
        (*folders, file), (*asked_folders, asked) = (parts(t.casefold() if fold else t) or [""] for t in (case, name))
        same_place = all(a == b for a, b in zip(folders[::-1], asked_folders[::-1], strict=False))
        return same_place and asked in (file, file.removesuffix(".gz").rpartition(".")[0])

    found = [case for case in cases if matches(case, False)] or [case for case in cases if matches(case, True)]
    if len(found) > 1:
        raise InputError(f"{where} names '{name}', which could be {found[0]} or {found[1]}. Add its folder or ending.")
    if not found:
        raise InputError(f"{where} names '{name}', which is not among the cases. {suggest(name, cases)}")
    return found[0]
