"""`density` and `dose` for several volumes at once."""

import logging
import re
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from pathlib import Path

from dbt_lightning._files import check_output
from dbt_lightning.commands.naming import folder_of, output_paths, without_outputs
from dbt_lightning.commands.read_scan import sources
from dbt_lightning.commands.results import Result
from dbt_lightning.commands.settings import VolumeLike
from dbt_lightning.studies.records import Record, Records
from dbt_lightning.studies.runner import Case, Findings, Runner, at_once
from dbt_lightning.studies.tables import write_csv

log = logging.getLogger(__name__)

_BY_PRODUCT = re.compile(r"_(uncertainty|mammogram|iteration_\d+)(?=\.)")


def several(volume: object) -> list[VolumeLike] | None:
    """The volumes in a list or a pattern, without the maps that were written beside them. None for a single volume."""
    if isinstance(volume, list | tuple) and volume and not isinstance(volume[0], list | tuple | int | float):
        found = [
            path
            for each in volume
            for path in (sources(each, "volume") if isinstance(each, str | PathLike) else [each])
        ]
    elif isinstance(volume, str | PathLike) and re.search(r"[*?]", str(volume)) and not Path(volume).exists():
        found = sources(volume, "volume")
    else:
        return None
    names = {str(each) for each in found if isinstance(each, Path)}
    by_products = {name for name in names if (base := _BY_PRODUCT.sub("", name)) != name and base in names}
    return [each for each in found if not isinstance(each, Path) or str(each) not in by_products]


def for_each(
    measure: Callable[[VolumeLike, Path | None, bool], Result],
    volumes: list[VolumeLike],
    keys: Sequence[str],
    out: Path | None,
    overwrite: bool,
) -> list[Result | None]:
    """Measure every volume, also after one fails. `out` is a folder or a pattern, and summary.csv gets the `keys`."""
    paths: Sequence[Path | None] = [None] * len(volumes)
    records = None
    if out:
        out = out if "{name}" in str(out) else out.with_name(out.name.removesuffix(".json")) / "{name}.json"
        records = Records(folder_of(out), ".measured")
        check_output(summary := records.folder / "summary.csv", overwrite)
        volumes = without_outputs(volumes, records.outputs() | {summary.resolve()})
        paths = output_paths(volumes, out)
    names = [str(each) if isinstance(each, Path) else f"volume {number}" for number, each in enumerate(volumes, 1)]

    def work(number: int, overwrite: bool) -> Findings[Result]:
        log.info(f"Volume {number + 1} of {len(volumes)}: {names[number]}")
        result = measure(volumes[number], paths[number], overwrite)
        return Findings(result, [*result["warnings"], *result.get("volume_warnings", ())], {k: result[k] for k in keys})

    def summarize(latest: list[Record]) -> None:
        rows = [
            {"volume": each.name, "status": each.status, **{key: each.figures.get(key) for key in keys}}
            | {"warnings": " | ".join(each.warnings), "error": each.error}
            for each in latest
        ]
        if records:
            write_csv(summary, rows)

    cases = [Case(name, partial(at_once, partial(work, n)), paths[n]) for n, name in enumerate(names)]
    results = Runner(unit="volume", records=records, overwrite=overwrite, summarize=summarize).run(cases)
    if records:
        log.info(f"Wrote {summary}.")
    return results
