"""Showing what is read from a scan, and checking its geometry against the data."""

import logging
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dbt_lightning._files import atomic_write, check_output, together
from dbt_lightning.commands.read_scan import Reader, Source, sources
from dbt_lightning.commands.results import Result
from dbt_lightning.commands.settings import checked
from dbt_lightning.config import Folder
from dbt_lightning.correction.alignment.geometry_checks import check_geometry
from dbt_lightning.correction.mending import mend
from dbt_lightning.errors import InputError
from dbt_lightning.scan_drawing import draw_scan

log = logging.getLogger(__name__)


@checked
def inspect(
    scan: Source | list[Source],
    *,
    correct: bool = True,
    align: bool = True,
    out: Path | None = None,
    overwrite: bool = False,
    config_dir: Folder = None,
    **reading: Any,
) -> Result:
    """Read a scan, correct it for its tube, and look for signs of a wrong geometry.

    Args:
        scan: A `Scan`, a file, or a folder with a file a view.
        correct: False leaves the data as measured.
        align: False keeps the geometry, also where motion or a misplaced axis is found.
        out: A picture (.png) to write. One that exists needs `overwrite`.
        reading: `geometry`, `xray` and the other keys of `read_scan`.

    Returns:
        `problems`, a list of sentences that is empty if all is well, and the `scan` as a method would get it.
        `motion_mm` is how far the breast moved, and `shifts_mm` its position (z, y, x) in each view, or None.
        `exposure` lists the thickness, the blank level and the like, each with its uncertainty and its source.
    """
    found = sources(scan)
    if len(found) > 1:
        raise InputError(
            f"`dbt inspect` looks at one scan, not {len(found)}. For a file a view, give their folder; and put quotes "
            "around a path that has spaces."
        )
    if out:
        if out.suffix.lower() != ".png":
            raise InputError(f"The picture is a PNG, so out={out} must end in .png.")
        check_output(out, overwrite)
    recorded = Reader(config_dir, **reading)(found[0])
    read, alignment = mend(recorded, correct=correct, align=align)
    angles = np.round(np.unwrap(recorded.geometry.angles_deg, period=360), 2) + 0.0
    log.info(f"Angles in degrees: {np.array2string(angles, 110, threshold=40, formatter={'all': '{:g}'.format})}")
    used = read.projections if read.valid is None else read.projections.where(read.valid, 0)
    log.info(f"Line integrals: from {used.min():.3g} to {used.max():.3g}.")
    problems = check_geometry(read)
    for problem in problems:
        log.warning(problem)
    if not problems:
        log.info("The data shows no sign of a wrong geometry.")
    picture = partial(draw_scan, read, recorded, alignment.shifts_mm)
    figures = {"problems": problems, "motion_mm": alignment.motion_mm, "exposure": list(map(asdict, read.exposure))}
    result = Result(figures, picture, scan=read, shifts_mm=alignment.shifts_mm)
    if out:
        with together(overwrite), atomic_write(out) as scratch:
            result.figure().savefig(scratch, format="png")
        log.info(f"Wrote {out}")
    return result
