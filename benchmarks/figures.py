"""Where benchmarks keep what they measure. `python tools/build_tables.py` then puts it into the manual's tables."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parents[1] / "docs" / "results" / "data"


def record(name: str, rows: Sequence[Mapping[str, Any]], keys: int = 0) -> None:
    """Print the rows of the table `name`, and write them to its file. The cells are written as they are given.

    With `keys`, the rows replace only those that agree with them in so many first columns, and the others stay.
    """
    path, table = FOLDER / f"{name}.csv", [{key: str(cell) for key, cell in row.items()} for row in rows]
    print(f"\n{name}", " | ".join(table[0]), *(" | ".join(row.values()) for row in table), sep="\n", flush=True)
    if keys and path.exists():
        with path.open(encoding="utf-8", newline="") as file:
            table = list({tuple(row.values())[:keys]: row for row in [*csv.DictReader(file), *table]}.values())
    FOLDER.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in table for key in row)), lineterminator="\n")
        writer.writeheader()
        writer.writerows(table)
