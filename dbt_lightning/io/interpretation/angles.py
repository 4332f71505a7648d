"""Lists of view angles: a row, a column or a table, as people type them or spreadsheets save them."""

import csv
import logging
import re
import unicodedata
from pathlib import Path

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.nikon import without_preamble
from dbt_lightning.io.formats.text import plain_numbers, read_text

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"'?([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(?:[°ºo]|deg\w*)?", re.IGNORECASE)
_SPOILT = re.compile(
    r"[-+]?(nan|inf\w*)|n/?a|null|#(div|n/a|value|ref|num|name)\S*|\([\d.,]+\)|[\d.,]+-", re.IGNORECASE
)
"""What stands where a number was meant. On the first line it must not pass for a header."""
_ANGLE_WORDS = re.compile(
    r"ang[lou]|winkel|vinkel|hoek|kulma|kat\b|uhel|szog|ac[iı]\b|theta|θ|угол|кут|γωνια|角|각도|زاوية|deg|grad|°|\brad"
)
_RADIANS = re.compile(r"(?<![a-z])rad(ian\w*|s)?(?![a-z])|(?<!г)рад|弧度|ラジアン")
_DEGREES = re.compile(r"deg|grad|°|град|度")

_Row = tuple[int, list[str]]  # a line's number, and its cells


def read_angles(path: Path, column: int | None = None) -> list[float]:
    """Angles in degrees. `column`, counted from 1, picks one where a table has several that could be them."""
    text = unicodedata.normalize("NFKC", plain_numbers(without_preamble(read_text(path, "the angles"))))
    lines = [(n, line.strip(" ")) for n, line in enumerate(text.split("\n"), 1)]
    comments = [line for _, line in lines if line.startswith(("#", "%", "//", "```")) and not _SPOILT.match(line)]
    lines = [(n, re.sub(r"\s#.*", "", line)) for n, line in lines if line.strip() and line not in comments]
    rows = [(n, cells) for n, cells in _split(path, lines, column) if any(cells)]
    start = _first_data_row(rows)
    if start is None:
        raise InputError(f"{path} holds no angles. List one number for each view, in degrees.")
    body = rows[start:]
    headers = [cells for _, cells in rows[:start] if len(cells) >= len(body[0][1])]  # names, and perhaps units
    names = [" ".join(cells) for cells in zip(*headers[-2:], strict=False)]
    title = " ".join([*comments, *(cell for _, cells in rows[:start] for cell in cells)])
    if _lies_in_rows(body):
        names = ["" if _is_value(cells[0]) else cells[0] for _, cells in body]
        columns = [[(n, cell) for cell in cells[bool(name) :]] for name, (n, cells) in zip(names, body, strict=True)]
        columns = [cells[: max(i + 1 for i, (_, cell) in enumerate(cells) if cell)] for cells in columns]
    else:
        width = max(len(cells) for _, cells in body)
        columns = [[(n, cells[i] if i < len(cells) else "") for n, cells in body] for i in range(width)]
    names = names if len(names) >= len(columns) else [""] * len(columns)
    index = _choose(path, columns, names, column)
    for line, cell in columns[index]:
        if _number(cell) is None:
            raise InputError(f"Line {line} of {path} has '{cell[:40]}' where an angle should be. Correct or remove it.")
    angles = np.array([_number(cell) for _, cell in columns[index]])
    unit = _plain(names[index] or title) + " ".join(cell for _, cell in columns[index][:1])
    return in_degrees(angles, unit, str(path))


def in_degrees(angles: np.ndarray, name: str, where: str) -> list[float]:
    """`name` is what the angles are called, which may give their unit."""
    if not np.isfinite(angles).all():
        raise InputError(f"The angles in {where} hold NaN or infinity. Give one finite angle for each view.")
    if _RADIANS.search(name) and not _DEGREES.search(name.replace("弧度", "")):
        log.info(f"The angles in {where} are labelled as radians, and were turned into degrees.")
        return np.degrees(angles).tolist()
    span = float(np.ptp(angles))
    if len(angles) > 2 and span <= 2 * np.pi and 0 < span / (len(angles) - 1) < 0.3 and not _DEGREES.search(name):
        raise InputError(
            f"The angles in {where} span only {span:.3g}, as radians would. Give them in a text file with angles=, "
            "under a first line that says 'radians' or 'degrees'."
        )
    return angles.astype(float).tolist()


def _number(cell: str) -> float | None:
    found = _NUMBER.fullmatch(cell)
    return float(found[1].replace(",", ".")) if found else None


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _SPOILT.fullmatch(cell))


def _plain(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFD", text.lower()) if not unicodedata.combining(c))


def _counts(values: list[float]) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _split(path: Path, lines: list[tuple[int, str]], column: int | None) -> list[_Row]:
    lines = [(n, line) for n, line in lines if not re.fullmatch(r'"?sep=."?|[-=+|: ]+', line)]
    # A list pasted from Python or MATLAB: angles = [-15, 0, 15];
    if listed := re.fullmatch(r"[^\[\]\d]*\[([^\[\]]*\d[^\[\]]*)\]\W*", " ".join(line for _, line in lines)):
        return [(lines[0][0], [cell for cell in re.split(r"[,;\s]+", listed[1]) if cell])]
    # Titles may hold any punctuation, so the last lines with digits choose the delimiter.
    data = [re.sub(r'"[^"]*"', "0", line) for _, line in lines if re.search(r"\d", line)]
    data = data[len(data) // 2 :]
    delimiter = next((d for d in (";", "\t", "|") if any(d in line for line in data)), None)
    if delimiter is None and any("," in line for line in data) and not _decimal_commas(path, lines, column):
        delimiter = ","
    if delimiter is None:
        words = r'"[^"]*"|\S+(?:\s+(?:°|deg\w*|\(.*?\)|\[.*?\])(?!\S))?'
        return [(n, [cell.strip('" ') for cell in re.findall(words, line)]) for n, line in lines]
    try:
        cells = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for _, line in lines]
    except csv.Error as error:
        raise InputError(f"{path} is not a list of angles ({error}).") from None
    return [(n, [cell.strip() for cell in row]) for (n, _), row in zip(lines, cells, strict=True)]


def _decimal_commas(path: Path, lines: list[tuple[int, str]], column: int | None) -> bool:
    """Whether the commas in a file with no other delimiter are decimal marks."""
    data = [(n, line) for n, line in lines if re.match(r"[-+]?\d", line)]
    words = [word.rstrip("°") for _, line in data for word in line.split()]
    if not words or not all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?|°?", word) for word in words):
        return False
    if len(words) > len(data) or not all("," in word for word in words):
        return True
    header = [line for n, line in lines if n < data[0][0]]
    if column is not None or (header and "," in header[-1] and ", " not in header[-1]):
        return False
    sides = zip(*(word.split(",") for word in words), strict=True)
    before, after = ([float(part) for part in side] for side in sides)
    if (_counts(before) and len(set(after)) > 1) or _counts(after):
        raise InputError(
            f"Line {data[0][0]} of {path}, '{data[0][1]}', could be one angle with a decimal comma, or a view's number "
            "and its angle. Write decimal points, or name the column with angle_column=1 or 2."
        )
    return True


def _first_data_row(rows: list[_Row]) -> int | None:
    """The first row that looks like the fullest row of numbers. Titles such as 'Scan 3 of May' come before it."""
    numbers = [sum(map(_is_value, cells)) for _, cells in rows]
    words = [sum(map(bool, cells)) - count for (_, cells), count in zip(rows, numbers, strict=True)]
    if not any(numbers):
        return None
    usual = numbers.index(max(numbers))
    alike = (
        words[i] <= words[usual] or (words[i] + n == words[usual] + numbers[usual] and n > 1)
        for i, n in enumerate(numbers)
    )
    start = next(i for i, similar in enumerate(alike) if similar and numbers[i])
    counters = [_number(cells[0]) for _, cells in rows]
    while start and (before := counters[start - 1]) is not None and counters[start] == before + 1:
        start -= 1  # a view's row that has words in it is no title
    return start


def _lies_in_rows(body: list[_Row]) -> bool:
    numbers = [sum(_number(cell) is not None for cell in cells) for _, cells in body]
    return len(body) == 1 or (len(body) <= 3 and min(numbers) > len(body))


def _choose(path: Path, columns: list[list[tuple[int, str]]], names: list[str], column: int | None) -> int:
    if column is not None:
        if not 1 <= column <= len(columns):
            raise InputError(f"angle_column={column} must be from 1 to {len(columns)}, the columns of {path}.")
        return column - 1
    parsed = ([_number(cell) for _, cell in cells] for cells in columns)
    numeric = {i: [v for v in values if v is not None] for i, values in enumerate(parsed)}
    numeric = {i: values for i, values in numeric.items() if len(values) > len(columns[i]) / 2}
    if len(columns) == 1:
        return 0
    if len(numeric) <= 1:
        only = next(iter(numeric), None)
        if only is None or (_counts(numeric[only]) and not _ANGLE_WORDS.search(_plain(names[only]))):
            raise InputError(f"{path} has no column of angles. If its counting column holds them, give angle_column=N.")
        return only
    varying = [i for i, values in numeric.items() if len(set(values)) > 1]
    left = [i for i in varying if not _counts(numeric[i])]
    named = [i for i in left or varying if _ANGLE_WORDS.search(_plain(names[i]))]
    headed = [i for i in varying if _ANGLE_WORDS.search(_plain(names[i]))]
    for choice in (named, headed, left):
        if len(choice) == 1:
            log.info(f"Took the angles from column {choice[0] + 1} of {path}.")
            return choice[0]
    listed = ", ".join(f"{i + 1} (from {numeric[i][0]:g} to {numeric[i][-1]:g})" for i in (left or list(numeric))[:8])
    raise InputError(f"Cannot tell which column of {path} holds the angles: {listed}. Name it with angle_column=N.")
