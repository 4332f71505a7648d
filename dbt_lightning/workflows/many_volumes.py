"""`density` and `dose` for several volumes at once."""

import logging
import re
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from dbt_lightning._files import check_output
from dbt_lightning.errors import describe, is_expected
from dbt_lightning.workflows.cohort import folder_of
from dbt_lightning.workflows.exams import raise_failures
from dbt_lightning.workflows.read_scan import sources
from dbt_lightning.workflows.results import Result
from dbt_lightning.workflows.tables import write_csv
from dbt_lightning.workflows.volume_files import output_paths

log = logging.getLogger(__name__)

_BY_PRODUCT = re.compile(r"_(uncertainty|mammogram|iteration_\d+)(?=\.)")


def several(volume: Any) -> list[Any] | None:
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
    measure: Callable[..., Result], volumes: list[Any], keys: Sequence[str], out: Path | None, overwrite: bool
) -> list[Result]:
    """Measure every volume, also after one fails. `out` is a folder or a pattern, and summary.csv gets the `keys`."""
    paths: Sequence[Path | None] = [None] * len(volumes)
    if out:
        out = out if "{name}" in str(out) else out.with_name(out.name.removesuffix(".json")) / "{name}.json"
        paths = named = output_paths(volumes, out)
        check_output(summary := folder_of(out, named) / "summary.csv", overwrite)
    results, rows = [], list[dict[str, Any]]()
    for number, (volume, path) in enumerate(zip(volumes, paths, strict=True), 1):
        row: dict[str, Any] = {"volume": str(volume) if isinstance(volume, Path) else f"volume {number}"}
        rows.append(row)
        log.info(f"Volume {number} of {len(volumes)}: {row['volume']}")
        try:
            results.append(result := measure(volume, out=path, overwrite=overwrite))
        except Exception as error:
            if not is_expected(error):
                raise
            row |= {"status": "failed", **dict.fromkeys(keys), "warnings": "", "error": describe(error)}
            log.warning(f"Skipped. {describe(error)}")
            continue
        warnings = " | ".join([*result["warnings"], *result.get("volume_warnings", ())])
        row |= {"status": "done", **{key: result[key] for key in keys}, "warnings": warnings, "error": ""}
    if out:
        write_csv(summary, rows)
        log.info(f"Wrote {summary}.")
    raise_failures({row["volume"]: row["error"] for row in rows if row["error"]}, len(rows), "volumes")
    return results
