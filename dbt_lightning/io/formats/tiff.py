"""TIFF stacks."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.io.formats.checked_file import CheckedFile
from dbt_lightning.io.formats.contents import (
    EXIF_ORIENTATION,
    VOLUME_DESCRIPTION,
    VOLUME_MARK,
    Contents,
    Stored,
    check_claim,
    cut_off,
    parsing,
    rescaled,
    upright,
)
from dbt_lightning.io.formats.orbits import mm_per

if TYPE_CHECKING:
    from tifffile import TiffPage

KIND = "TIFF"


def open_tiff(path: Path) -> Contents:
    import tifffile

    with parsing(path, KIND), _damage_raises(path), tifffile.TiffFile(path, is_ome=False) as file:
        page = file.pages.first
        check_claim(path, tuple(page.shape))
        series = [s for s in file.series if not s.keyframe.is_reduced]
        if len({(s.shape, s.dtype) for s in series}) != 1:
            raise InputError(f"{path} holds images of different sizes or types. Save one scan in each file.")
        if page.photometric == tifffile.PHOTOMETRIC.RGB and page.dtype == np.uint8:
            raise InputError(f"{path} is a colour picture. Export the original grey values instead.")
        # Written page by page, a stack has a series for each page.
        shape = tuple(series[0].shape) if len(series) == 1 else (len(series), *series[0].shape)
        if math.prod(shape[:-2]) == 1 or shape[-2:] != (page.imagelength, page.imagewidth):
            squeezed = page.samplesperpixel == 1 and 1 in (page.imagelength, page.imagewidth)
            shape = (math.prod(shape) // page.size, *page.shape) if squeezed else shape
        notes = file.imagej_metadata or {}
        ours = VOLUME_MARK in str(notes.get("Info", ""))
        first = tuple(float(v) for v in notes["Info"].rpartition("=")[2].split()) if ours else None
        spacing, dtype = _spacing(page, notes), series[0].dtype
        orientation = int(page.tags.valueof(EXIF_ORIENTATION, 1))
        if notes.get("cf", 0) != 0:
            raise InputError(
                f"{path} has a curved ImageJ calibration, which is not applied. Convert it to 32 bits there."
            )
        slope, intercept = float(notes.get("c1", 1)), float(notes.get("c0", 0))
    spacing = spacing and (spacing if orientation < 5 else (spacing[0], spacing[2], spacing[1]))
    shape = (1, *shape) if ours and len(shape) == 2 else shape
    stored = upright(rescaled(Stored(path, KIND, shape, dtype, lambda: _pixels(path)), slope, intercept), orientation)
    return replace(Contents.single(stored, images=True), is_volume=ours, spacing_mm=spacing, first_voxel_mm=first)


def _spacing(page: "TiffPage", notes: dict[str, str | float]) -> tuple[float, ...] | None:
    """Only ImageJ's notes give the distance between slices."""
    unit = mm_per(notes.get("unit"))
    if unit is None or "XResolution" not in page.tags:
        return None
    across, down = page.resolution
    units = (mm_per(notes.get(key)) or unit for key in ("zunit", "yunit", "unit"))
    steps = float(notes.get("spacing", 1.0)), 1 / down, 1 / across
    return tuple(float(f"{each * step:.7g}") for each, step in zip(units, steps, strict=True))


def _pixels(path: Path) -> np.ndarray:
    import tifffile

    with _damage_raises(path), tifffile.TiffFile(path, is_ome=False) as file:
        try:
            parts = [s.asarray() for s in file.series if not s.keyframe.is_reduced]
        except (ValueError, ImportError) as error:
            if "imagecodecs" not in str(error):
                raise
            from PIL import Image, ImageSequence  # it comes with matplotlib, and knows LZW

            with Image.open(path) as image:
                parts = [np.array(frame) for frame in ImageSequence.Iterator(image)]
    return parts[0] if len(parts) == 1 else np.stack(parts)


@contextmanager
def _damage_raises(path: Path) -> Iterator[None]:
    """On a broken chain of pages, tifffile logs an error and carries on with the pages that it has."""
    problems: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            problems.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    if problems:
        raise cut_off(path, KIND, "some of its pages are missing")


def write_tiff(path: Path, volume: np.ndarray, grid: Grid) -> None:
    """An ImageJ stack, which is the kind of TIFF whose slice spacing viewers read."""
    import tifffile

    dz, dy, dx = grid.voxel_mm
    first = " ".join(repr(float(v)) for v in grid.point_at((0, 0, 0)))
    notes = {"axes": "ZYX", "spacing": dz, "unit": "mm", "Info": f"{VOLUME_DESCRIPTION}\nfirst_voxel_zyx_mm={first}"}
    with CheckedFile(path) as file:
        tifffile.imwrite(
            file, volume, imagej=True, resolution=(1 / dx, 1 / dy), metadata=notes, photometric="minisblack"
        )
