"""Fitting a scan's geometry to its own data."""

import logging
from dataclasses import replace
from pathlib import Path

from dbt_lightning._files import together
from dbt_lightning.commands.declaration import command
from dbt_lightning.commands.read_scan import Reader, Source, read_scan, sources
from dbt_lightning.commands.settings import check_scan_output
from dbt_lightning.config import Folder
from dbt_lightning.correction.mending import mend
from dbt_lightning.errors import InputError
from dbt_lightning.io import write_scan
from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)


@command(read_scan, out="aligned.h5")
def align(
    scan: Source, *, out: Path | None = None, overwrite: bool = False, config_dir: Folder = None, **reading: object
) -> Scan:
    """The scan with the same pixels, and a geometry that is fitted to them.

    It finds each view's shift in DBT, and the axis's offset and tilt in CT. The geometry stays as it is unless a change
    clearly improves the views' consistency. `reconstruct` does this by itself, and also undoes motion that is not
    rigid, which no geometry can hold.

    Args:
        scan: A `Scan`, a file, or a folder with a file a view.
        out: A scan file (.h5) to write.
        overwrite: Whether to replace one that exists.
        reading: `geometry`, `xray` and the other keys of `read_scan`.

    Examples:
        ```sh
        dbt align scan=exam.dcm out=aligned.h5
        ```
    """
    check_scan_output(out, overwrite)
    if len(found := sources(scan)) > 1:
        raise InputError(f"`dbt align` takes one scan, not {len(found)}. For a file a view, give their folder.")
    read = Reader(config_dir, **reading)(found[0])
    if read.projections.ndim != 3:
        raise InputError("A batch shares one geometry, so it cannot be aligned. Align each of `scan.unbind()`.")
    alignment = mend(read)[1]
    if not alignment.warnings:
        log.info("The views agree as they are, so the geometry is unchanged.")
    if alignment.field:
        log.info("The geometry holds only the whole breast's shifts. `reconstruct` undoes the rest of the motion.")
    said = () if alignment.geometry is read.geometry else alignment.warnings
    aligned = replace(read, geometry=alignment.geometry, warnings=read.warnings + said)
    if out:
        with together(overwrite):
            write_scan(out, aligned)
        log.info(f"Wrote {out}.")
    return aligned
