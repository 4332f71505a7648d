"""Aligning a scan's views with each other: the breast's motion in DBT, and the axis's offset and tilt in CT."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from dbt_lightning.correction.alignment.axis import detector_shift_pixels
from dbt_lightning.correction.field.detector_layout import without_roll
from dbt_lightning.correction.field.truncation import MOST_MOTION_MM, lies_on_support
from dbt_lightning.correction.motion.displacement import fit, gradients, places, small_copy
from dbt_lightning.correction.motion.estimate import find_motion
from dbt_lightning.correction.motion.field import DisplacementField
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.misalignment import with_detector_moved, with_object_moved
from dbt_lightning.geometry.orbit import Orbit
from dbt_lightning.scan import Scan

_FEWEST_VIEWS, _FEWEST_ROWS, _FEWEST_COLUMNS = 5, 16, 32
_FAR_BETTER, _CLEARLY_BETTER, _CLEARLY_WORSE = 0.2, 0.6, 2.0  # the share of the misfit that is left
_BETTER_IN_HALF_FAN = 0.8  # few of its rays can contradict each other
_WELL_FITTED = 2e-3
_LARGE_MM = 1.5  # a smaller shift may hardly show in a coarse volume's misfit
_LEAST_PIXELS, _MOST_TILT_DEG = 0.3, 6.0


@dataclass(frozen=True)
class Alignment:
    """`geometry` is the scan's own where nothing was found."""

    geometry: Geometry
    shifts_mm: np.ndarray | None = None
    """(view, 3): where the breast lay in each view."""
    axis_offset_mm: float = 0.0
    axis_tilt_deg: float = 0.0
    warnings: tuple[str, ...] = ()
    field: DisplacementField | None = None
    """What parts of the breast did besides the shifts. No geometry can hold that."""

    @property
    def motion_mm(self) -> float:
        """The distance between the two positions that lie furthest apart, for the tissue that moved most."""
        moves = np.zeros((2, 1, 1)) if self.shifts_mm is None else self.shifts_mm.T[1:, :, None]
        if self.field:
            moves = moves + self.field.values_mm[..., self.field.is_tissue]
        return float(np.hypot(*(moves[:, None] - moves[:, :, None])).max(initial=0))


@torch.no_grad()
def find_alignment(scan: Scan, *, deform: bool = True) -> Alignment:
    """For one scan. A change is made only where the views clearly call for it. Without `deform`, it is rigid."""
    geometry = scan.geometry
    if geometry.views >= _FEWEST_VIEWS and geometry.detector_shape[1] >= _FEWEST_COLUMNS and scan.projections.any():
        if geometry.is_ct:
            return _axis(scan)
        if lies_on_support(geometry) and geometry.arc_deg > 5 and geometry.detector_shape[0] >= _FEWEST_ROWS:
            return _motion(scan, deform)
    return Alignment(geometry)


def _misfit(small: Scan, steps: int) -> float:
    return fit(small, gradients(small)[:, :0], steps).misfit


def _is_confirmed(scan: Scan, shifts: np.ndarray) -> bool:
    """Views without texture, or out of order, can be matched at false places. One volume then fits them no better."""
    largest = np.abs(shifts).max()
    if not 0 < largest <= MOST_MOTION_MM:
        return not largest
    small = small_copy(scan, 160)
    before, after = _misfit(small, 60), _misfit(replace(small, geometry=with_object_moved(small.geometry, shifts)), 60)
    if largest <= _LARGE_MM:
        return after < _CLEARLY_WORSE * before
    return after < (_CLEARLY_BETTER if after < _WELL_FITTED else _FAR_BETTER) * before


def _motion(scan: Scan, deform: bool) -> Alignment:
    shifts, field = find_motion(scan, deform=deform)
    if (not shifts.any() and field is None) or not _is_confirmed(scan, shifts):
        return Alignment(scan.geometry)
    geometry = with_object_moved(scan.geometry, shifts) if shifts.any() else scan.geometry
    found = Alignment(geometry, shifts if shifts.any() else None, field=field)
    message = (
        f"The views were aligned for {found.motion_mm:.1f} mm of motion"
        + (", in which parts of the breast moved against each other. " if field else ". A wrong angle looks the same. ")
        + "align=false turns this off."
    )
    return replace(found, warnings=(message,))


def _axis(scan: Scan) -> Alignment:
    geometry = scan.geometry
    steps = geometry.vectors_in_use()[:, 2:]
    offset, tilt = (detector_shift_pixels(scan) or 0) * geometry.pixel_mm[1], 0.0
    # Where lines have no opposite, a volume can fit a shifted detector's data, so only their direct match is trusted.
    if np.abs(steps[:, 1, 1]).max() > 0.2 * geometry.pixel_mm[1] or Orbit(geometry).gaps:
        return _with_axis(geometry, offset, 0)
    if is_half_fan := Orbit(with_detector_moved(geometry, offset, 0)).is_half_fan:
        offset = (detector_shift_pixels(scan, however_small=True) or 0) * geometry.pixel_mm[1]
    can_tilt = geometry.detector_shape[0] >= geometry.detector_shape[1] / 6

    def moved(copy: Scan) -> Scan:
        return without_roll(replace(copy, geometry=with_detector_moved(copy.geometry, offset, tilt)))

    def step(copy: Scan) -> tuple[float, float]:
        copy = moved(copy)
        (height, width), (rows, cols), shifts = copy.geometry.pixel_mm, places(copy.geometry), gradients(copy)
        roll = (shifts[:, 1] * rows * height / width - shifts[:, 0] * cols * width / height) / len(cols) * can_tilt
        patterns = torch.stack([shifts[:, 1] * (not is_half_fan), roll], 1)
        across, turn = fit(copy, patterns, 30 if is_half_fan else 12, shared=True).amounts[0]
        return -across * width, math.degrees(turn / len(cols))

    if not offset or is_half_fan:
        hint = step(small_copy(scan, 200 if geometry.is_2d else 32))
        if _with_axis(geometry, *hint).geometry is geometry:
            return _with_axis(geometry, offset, 0)
    small = small_copy(scan, 400 if geometry.is_2d else 100)
    start = offset
    for _ in range(3):
        offset, tilt = np.add((offset, tilt), step(small)).tolist()
        if abs(tilt) > _MOST_TILT_DEG:
            return _with_axis(geometry, start, 0)
    after = _misfit(moved(small), 12)
    if is_half_fan:
        level = replace(small, geometry=with_detector_moved(small.geometry, offset, 0))
        if not after < _BETTER_IN_HALF_FAN * _misfit(level, 12):
            return _with_axis(geometry, offset, 0)
        # A roll about the detector's centre also moves the row in which the offset was measured.
        offset += (detector_shift_pixels(moved(scan), however_small=True) or 0) * geometry.pixel_mm[1]
        return _with_axis(geometry, offset, tilt)
    # Resampling smooths the data, which lowers a misfit by itself. So the mirrored change is the yardstick.
    offset, tilt = -offset, -tilt
    is_better = start or after < _CLEARLY_BETTER * _misfit(moved(small), 12)
    return _with_axis(geometry, -offset, -tilt) if is_better else Alignment(geometry)


def _with_axis(geometry: Geometry, offset_mm: float, tilt_deg: float) -> Alignment:
    """Changes that move no pixel by a noticeable share of its width are left out."""
    offset_mm *= abs(offset_mm) > _LEAST_PIXELS * geometry.pixel_mm[1]
    tilt_deg *= abs(math.radians(tilt_deg)) * max(geometry.detector_shape) / 2 > _LEAST_PIXELS
    if not offset_mm and not tilt_deg:
        return Alignment(geometry)
    message = (
        f"The geometry was aligned: the axis of rotation lies {abs(offset_mm):.2f} mm off centre on the detector"
        + f", and is tilted by {abs(tilt_deg):.2f} degrees" * bool(tilt_deg)
        + ". align=false turns this off."
    )
    return Alignment(with_detector_moved(geometry, offset_mm, tilt_deg), None, offset_mm, tilt_deg, (message,))
