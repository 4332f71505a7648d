"""Whether a scan's geometry explains its data."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbt_lightning._warnings import collecting, warn
from dbt_lightning.correction.alignment.axis import detector_shift_pixels
from dbt_lightning.correction.field.coarse import coarse_copy, quick_volume
from dbt_lightning.correction.field.completion import pad_and_inpaint
from dbt_lightning.correction.field.detector_layout import without_roll
from dbt_lightning.correction.field.invalid_pixels import bridged
from dbt_lightning.correction.field.residual import fit_of, misfit_and_noise
from dbt_lightning.correction.field.truncation import cut_sides, grown
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.orbit import Orbit
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_FINE = 0.015
"""A misfit that coarse voxels and a short iteration account for."""
_POOR = 0.08
"""A misfit that is looked into even when nothing tried mends it."""
_LEVELS_ONLY, _WRONG = 0.045, 0.09
"""With each view's levels fitted, uncorrected scatter leaves less than the first, and views out of order more than the
second. Between them lie measured scans from uncalibrated detectors."""
_MENDED = 0.6
"""A change is a likely cause if it leaves no more than this share of the misfit."""
_SIDES = "the object reaches outside the volume's sides: enlarge geometry.volume_shape."
_UNEXPLAINED = "The geometry does not explain the data"

_Verdict = Literal["doubtful", "wrong", "flipped"]


class _Problem(NamedTuple):
    text: str
    verdict: _Verdict


def residual(scan: Scan, volume: Tensor) -> float:
    """‖Ax − b‖/‖b‖ for a volume (z, y, x) in 1/mm on the scan's grid. See `Fit` for the rays that count."""
    return fit_of(scan, volume).residual


def check_geometry(scan: Scan) -> list[str]:
    """What is wrong, with a likely cause and the option that mends it, if no volume gives these projections.

    A coarse copy is reconstructed as it is and, if that leaves a misfit, under each of the usual mistakes. A mistake
    that only mirrors or stretches the volume leaves no misfit, and cannot be found.
    """
    return [problem.text] if (problem := _problem(scan)) else []


def require_geometry(scan: Scan, *, align: bool = True, name: str = "") -> Scan:
    """Refuse a scan whose geometry demonstrably does not explain it. Lesser doubts are added to its warnings.

    Without `align` the user insists on the geometry, and only views that fit when reversed or flipped are refused.
    `name` starts the message, where there are several scans. A batch is not checked.
    """
    if scan.projections.ndim != 3 or (problem := _problem(scan)) is None:
        return scan
    start = f"{name}: " if name else ""
    if problem.verdict == "flipped":
        raise InputError(start + problem.text)
    if problem.verdict == "wrong" and align:
        raise InputError(f"{start}{problem.text} If the geometry is right as it is, give align=false.")
    with collecting(scan.warnings) as warnings:
        warn(problem.text)
    return replace(scan, warnings=tuple(warnings))


@torch.no_grad()
def least_misfit(scan: Scan) -> float:
    """The share of the data that a quick reconstruction leaves unexplained, and for which no method is to blame."""
    small = without_roll(coarse_copy(scan))
    return _misfit(_wider(small))


@torch.no_grad()
def _problem(scan: Scan) -> _Problem | None:
    small = without_roll(coarse_copy(scan))
    if not small.projections.any():
        return None
    if _chest_wall_is_bare(small):
        return _Problem(
            f"{_UNEXPLAINED}: there is air at the chest wall, and tissue along the far edge. "
            f"The detector's rows look flipped: {_switch('geometry.flip_rows')}.",
            "wrong",
        )
    small = _wider(small) if (runs_off := _runs_off(small)) else small
    misfit, shifted = _misfit(small), _shifted(scan, small)
    # On a short scan some volume fits a shifted detector's data closely, though it is far from the object.
    off_centre = next(
        (_Problem(f"{_UNEXPLAINED}: opposite views disagree. Likely cause: {c}", "wrong") for c, _ in shifted), None
    )
    if misfit < _FINE:
        return off_centre
    groups = [*_flips(small), *shifted], _unmasked(small), _room(small, sideways=not runs_off)
    tried = [[(_misfit(other), cause) for cause, other in group] for group in groups]
    good = min(_MENDED * misfit, 1.5 * min(left for group in tried for left, _ in group) + 0.005)
    flips, *others = ([(left, cause) for left, cause in group if left < good] for group in tried)
    start = f"{_UNEXPLAINED}: a quick reconstruction misses it by {misfit:.0%}"

    def with_causes(likely: list[tuple[float, str]]) -> str:
        causes = " Or else ".join(cause for _, cause in likely)
        return f"{start}. Likely cause: {causes} The miss then falls to {min(likely)[0]:.1%}."

    if flips:  # more room can hide a flip, so flips come first
        return _Problem(with_causes(flips), "wrong" if shifted and flips[-1][1] == shifted[0][0] else "flipped")
    if off_centre:
        return off_centre
    likely = next(filter(None, others), [])
    if [cause for _, cause in likely] == [_SIDES]:  # methods work on a larger volume, so what this one shows is right
        return _Problem(f"The volume shows only a part of what the scanner saw, because {_SIDES}", "doubtful")
    if misfit < _POOR and not likely:
        return None
    of_shapes = _misfit(small, any_levels=True)
    verdict: _Verdict = "wrong" if of_shapes > _WRONG else "doubtful"
    if likely:
        return _Problem(with_causes(likely), verdict)
    if of_shapes < _LEVELS_ONLY:
        return None
    return _Problem(
        f"{start}. Check the angles and their order (angles=), the axes (axes=), the distances, pixel size and "
        "detector offset (geometry.*), and the blank counts (blank=). `dbt inspect` shows what was read.",
        verdict,
    )


def _misfit(scan: Scan, *, any_levels: bool = False) -> float:
    """The relative residual of a quick reconstruction, less what noise accounts for.

    `any_levels` first fits a gain and an offset to each view. They take up most of what scatter and an uncalibrated
    detector do, and little of what a wrong geometry does, which moves the shadows.
    """
    projected, data = Projector(scan.geometry)(quick_volume(scan)[0]), scan.projections
    used = torch.ones_like(data) if scan.valid is None else scan.valid.to(data)
    if any_levels:
        total = partial(torch.sum, dim=(1, 2), keepdim=True)
        projected, data = (used * (each - total(used * each) / total(used).clamp(min=1)) for each in (projected, data))
        projected = projected * total(projected * data) / total(projected.square()).clamp(min=1e-30)
    error = (projected - data) * used
    # An edge that is too sharp for coarse voxels leaves an error that, like noise, alternates along the tube's travel.
    return misfit_and_noise(error.mT if _travels_across_rows(scan.geometry) else error, scan.projections)[0]


def _travels_across_rows(geometry: Geometry) -> bool:
    moves = np.diff(geometry.source_mm, axis=0)
    rows, cols = (np.abs((moves * step[1:]).sum(1)).sum() for step in (geometry.row_step_mm, geometry.col_step_mm))
    return bool(rows / geometry.pixel_mm[0] > cols / geometry.pixel_mm[1])


def _chest_wall_is_bare(scan: Scan) -> bool:
    """Flipped rows leave no misfit where the volume covers the detector, but the chest wall must have tissue."""
    geometry = scan.geometry
    if geometry.parallel or geometry.is_2d:
        return False
    rows, cols = geometry.detector_shape
    off_plane = np.abs(geometry.rays([0, rows - 1], [cols / 2])[1][0, :, 0, 1])
    used = scan.projections if scan.valid is None else scan.projections[:, scan.valid.any(2).any(0)]
    near, far = (used[:, (0, -1)[end]].mean() for end in np.argsort(off_plane))
    return bool(off_plane.min() < 0.2 * off_plane.max() and far > 0.15 * scan.projections.max() and near < 0.1 * far)


def _switch(key: str) -> str:
    return f"set {key}=true (or false, if it is on)"


def _flips(scan: Scan) -> Iterator[tuple[str, Scan]]:
    def flipped(dim: int) -> Scan:
        return replace(
            scan, projections=scan.projections.flip(dim), valid=None if scan.valid is None else scan.valid.flip(dim)
        )

    yield f"the angles are reversed: {_switch('reverse_angles')}.", flipped(0)
    yield (
        f"the detector's columns are flipped: {_switch('geometry.flip_cols')}.",
        flipped(2),
    )
    if not scan.geometry.is_2d:
        yield (
            f"the detector's rows are flipped: {_switch('geometry.flip_rows')}.",
            flipped(1),
        )


def _unmasked(scan: Scan) -> Iterator[tuple[str, Scan]]:
    if scan.thickness_mm is not None:
        cause = f"the breast is thicker than {scan.thickness_mm:g} mm: raise thickness_mm=."
        yield cause, replace(scan, thickness_mm=None)


def _room(scan: Scan, sideways: bool) -> Iterator[tuple[str, Scan]]:
    geometry, grid = scan.geometry, scan.geometry.grid
    if not geometry.is_ct:
        headroom = math.inf if geometry.parallel else 0.5 * (geometry.source_mm[:, 0].max() - grid.high_mm[0])
        extra = math.ceil(np.clip(headroom, 0, max(grid.size_mm[0], 50)) / grid.voxel_mm[0])
        fixes = "thickness_mm=, geometry.gap_mm or the slices in geometry.volume_shape"
        taller = replace(scan, geometry=geometry.with_grid(grid.crop(0, 0, grid.shape[0] + extra)), thickness_mm=None)
        yield f"the object reaches above the volume: raise {fixes}.", taller
    if sideways:
        yield _SIDES, _wider(scan)


def _wider(scan: Scan) -> Scan:
    geometry = scan.geometry
    pad = np.array([geometry.is_ct, not geometry.is_2d, True]) * (np.array(geometry.volume_shape) // 3 + 1)
    pad = np.maximum(pad, pad_and_inpaint(scan, inpaint_invalid=False, pad_truncated=True).margins.max(1))
    return replace(scan, geometry=grown(geometry, np.column_stack([pad, pad])))


def _runs_off(scan: Scan) -> bool:
    """Whether tissue runs off the detector, or its valid part, in most views: then no volume would show all of it."""
    filled = scan if scan.valid is None else replace(scan, projections=bridged(scan.projections, scan.valid))
    cut = (cut_sides(filled).float().mean(0) > 0.45).tolist()
    short_side = Orbit(scan.geometry).short_side if scan.geometry.is_ct else None  # the opposite views see past it
    return any(is_cut for side, is_cut in enumerate(cut) if side != short_side)


def _shifted(scan: Scan, small: Scan) -> list[tuple[str, Scan]]:
    """The detector's shift as a cause, with the coarse copy that it gives."""
    if (columns := detector_shift_pixels(scan)) is None:
        return []
    geometry, vectors = scan.geometry, small.geometry.vectors.copy()
    toward_source = -vectors[0, 0] if geometry.parallel else vectors[0, 0] - vectors[0, 1]
    step_mm = math.copysign(geometry.pixel_mm[1], np.cross(toward_source, (0, 1, 0)) @ geometry.col_step_mm[0])
    vectors[:, 1] += columns * geometry.pixel_mm[1] / small.geometry.pixel_mm[1] * small.geometry.col_step_mm
    cause = (
        f"the detector is off centre: add {columns * step_mm:.1f} to the second value of geometry.detector_offset_mm."
    )
    return [(cause, replace(small, geometry=replace(small.geometry, vectors=vectors)))]
