"""Showing what is read from a scan, and checking its geometry against the data."""

import logging
from dataclasses import asdict
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from dbt_lightning._files import atomic_write, check_output, together
from dbt_lightning.commands.declaration import command
from dbt_lightning.commands.read_scan import Reader, Source, read_scan, sources
from dbt_lightning.commands.results import Result
from dbt_lightning.config import Folder
from dbt_lightning.config.schema import Keys
from dbt_lightning.correction.alignment.geometry_checks import check_geometry
from dbt_lightning.correction.mending import mend
from dbt_lightning.errors import InputError
from dbt_lightning.scan_drawing import draw_scan

log = logging.getLogger(__name__)


def _free_name(given: Keys) -> str:
    names = ("inspect.png" if n == 1 else f"inspect-{n}.png" for n in count(1))
    return next(name for name in names if given.get("overwrite") or not Path(name).exists())


@command(read_scan, out=_free_name, bare="scan")
def inspect(
    scan: Source | list[Source],
    *,
    correct: bool = True,
    align: bool = True,
    out: Path | None = None,
    overwrite: bool = False,
    config_dir: Folder = None,
    **reading: object,
) -> Result:
    """Read a scan, correct it for its tube, and look for signs of a wrong geometry.

    Args:
        scan: A `Scan`, a file, or a folder with a file a view. The command also takes it without scan=.
        correct: False leaves the data as measured, with their scatter, hardening, metal and detector faults.
        align: False keeps the geometry, also where motion or a misplaced axis is found.
        out: A picture (.png) to write. The command takes the first free one of inspect.png, inspect-2.png and so on.
        overwrite: Whether to replace one that exists.
        reading: `geometry`, `xray` and the other keys of `read_scan`.

    Returns:
        `problems`, a list of sentences that is empty if all is well, and the `scan` as a method would get it.
        `motion_mm` is how far the breast moved, and `shifts_mm` its position (z, y, x) in each view, or None.
        `exposure` lists the thickness, the blank level and the like, each with its uncertainty and its source.

    Examples:
        ```sh
        dbt inspect scan.h5
        dbt inspect dicom_folder out=look.png
        dbt inspect proj.mat geometry=fda_dbt
        dbt inspect views.tif geometry=my_scanner.yaml angles=angles.csv flat=air.tif dark=dark.tif
        dbt inspect views.raw geometry=ge_gen2 raw_shape=[21,1920,2304] raw_dtype=uint16
        ```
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
