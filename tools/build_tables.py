"""Fill the manual's tables from the files that the benchmarks write.

python tools/build_tables.py            # rewrites the pages
python tools/build_tables.py --check    # fails if a page is out of date

A table stands between `<!-- table: NAME -->` and `<!-- end -->`, and comes from docs/results/data/NAME.csv.
`NAME + OTHER` joins two files on their first column.
"""

import csv
import re
import sys
from pathlib import Path

RESULTS = Path(__file__).parents[1] / "docs" / "results"


def rows_of(name: str) -> list[dict[str, str]]:
    with (RESULTS / "data" / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def table(names: str) -> str:
    rows, *others = map(rows_of, names.split(" + "))
    for other in others:
        by_key = {next(iter(row.values())): row for row in other}
        rows = [row | by_key[next(iter(row.values()))] for row in rows]
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def filled(text: str) -> str:
    pattern = r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda found: f"{found[1]}\n{table(found[2])}\n{found[3]}", text, flags=re.DOTALL)


if __name__ == "__main__":
    pages = {page: page.read_text("utf-8") for page in RESULTS.glob("*.md")}
    for page in [page for page, text in pages.items() if filled(text) != text]:
        if "--check" in sys.argv:
            sys.exit(f"{page} differs from its data. Run python tools/build_tables.py.")
        page.write_text(filled(pages[page]), "utf-8")
