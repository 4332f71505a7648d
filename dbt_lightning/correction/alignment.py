"""Fitting a scan's geometry to its own data: the breast's motion in DBT, and the axis's offset and tilt in CT."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from dbt_lightning.correction.axis import detector_shift_pixels
from dbt_lightning.correction.detector_layout import without_roll
from dbt_lightning.correction.displacement import fit, gradients, places, small_copy
from dbt_lightning.correction.truncation import MOST_MOTION_MM, lies_on_support
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.misalignment import with_detector_moved, with_object_moved
from dbt_lightning.geometry.orbit import Orbit
from dbt_lightning.scan import Scan

_FEWEST_VIEWS, _FEWEST_COLUMNS = 5, 32
_WORTH_A_LOOK, _CLEARLY_BETTER = 0.8, 0.6  # shares of the misfit that are left
_WELL_FITTED = 2e-3  # a misfit above this is not from motion alone
_LEAST_MM = 0.12
_LEAST_DEFORMATION_MM = 0.3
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

    @property
    def motion_mm(self) -> float:
        """The distance between the two positions that lie furthest apart."""
        shifts = self.shifts_mm
        return 0.0 if shifts is None else float(np.linalg.norm(shifts[:, None] - shifts, axis=-1).max())


@torch.no_grad()
def find_alignment(scan: Scan) -> Alignment:
    """For one scan. A change is made only where it clearly improves the views' consistency."""
    geometry = scan.geometry
    if geometry.views >= _FEWEST_VIEWS and geometry.detector_shape[1] >= _FEWEST_COLUMNS and scan.projections.any():
        if geometry.is_ct:
            return _axis(scan)
        if lies_on_support(geometry) and not geometry.is_2d and geometry.arc_deg > 5:
            return _motion(scan)
    return Alignment(geometry)


def _misfit(small: Scan, steps: int) -> float:
    return fit(small, gradients(small)[:, :0], steps).misfit


def _deformations(small: Scan) -> torch.Tensor:
    """Each view's two shifts, and four more patterns that stretch and shear it by a pixel at its edges."""
    shifts, (rows, cols) = gradients(small), places(small.geometry)
    return torch.cat([shifts, shifts * rows / max(len(rows) / 2, 8), shifts * cols / (len(cols) / 2)], 1)


def _motion(scan: Scan) -> Alignment:
    geometry, rough = scan.geometry, small_copy(scan, 64)
    if not fit(rough, _deformations(rough), 25).misfit < _WORTH_A_LOOK * _misfit(rough, 25):
        return Alignment(geometry)
    small, shifts = small_copy(scan, 160), np.zeros((geometry.views, 3))

    def moved(copy: Scan) -> Scan:
        return replace(copy, geometry=with_object_moved(copy.geometry, shifts))

    before = _misfit(small, 60)
    for copy, steps in (rough, 40), (rough, 40), (small, 60), (small, 60):
        pixels = fit(moved(copy), gradients(copy), steps).amounts
        shifts[:, 1:] += (np.linalg.pinv(_pixels_per_mm(copy.geometry)[..., 1:]) @ pixels[..., None])[..., 0]
        shifts[:, 1:] = _likeliest(shifts[:, 1:].clip(-2 * MOST_MOTION_MM, 2 * MOST_MOTION_MM), geometry)
    shifts[:, np.abs(shifts).max(0) < _LEAST_MM] = 0
    after = _misfit(moved(small), 60) if shifts.any() else before
    found = Alignment(with_object_moved(geometry, shifts), shifts)
    is_helped = after < _CLEARLY_BETTER * before and (after < _WELL_FITTED or after < 0.2 * before)
    if not is_helped or np.abs(shifts).max() > MOST_MOTION_MM:
        return Alignment(geometry, warnings=_not_rigid(small, before))
    message = (
        f"The views were aligned for {found.motion_mm:.1f} mm of motion, which leaves {after / before:.0%} of their "
        "inconsistency. A wrong angle looks the same, and a steady drift passes for depth. align=false turns this off."
    )
    return replace(found, warnings=(message, *_not_rigid(moved(small), after)))


def _pixels_per_mm(geometry: Geometry) -> np.ndarray:
    """(view, row or col, axis): how the shadow of the volume's centre moves as that point does."""
    pixels = geometry.pixel_of(np.add(geometry.volume_center_mm, np.eye(4, 3, -1)))
    return np.asarray((pixels[:, 1:] - pixels[:, :1]).swapaxes(1, 2))


def _likeliest(shifts: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Of the motions (view, y or x) that the data cannot tell apart, the likeliest.

    They differ by a constant, and by a drift that equals a change of depth. A breast that lies still between most views
    is taken to be at rest there. Otherwise the smallest motion is chosen.
    """
    per_mm = _pixels_per_mm(geometry)
    depth = (np.linalg.pinv(per_mm[..., 1:]) @ per_mm[..., :1])[..., 0]
    depth -= depth.mean(0)
    steps, per_step = np.diff(shifts, axis=0), np.diff(depth, axis=0)
    at_rest = shifts - depth * np.median((steps * per_step).sum(1) / (per_step**2).sum(1).clip(min=1e-12))
    jumps = np.linalg.norm(np.diff(at_rest, axis=0), axis=1)
    if np.quantile(jumps, 0.6) < 0.15 * jumps.max():
        return np.asarray(at_rest - np.median(at_rest, axis=0))
    return np.asarray(shifts - shifts.mean(0) - depth * (shifts * depth).sum() / (depth**2).sum())


def _not_rigid(small: Scan, misfit: float) -> tuple[str, ...]:
    found = fit(small, _deformations(small), 60)
    # A steady stretch or shear over the sweep is, like a drift, mostly a matter of depth.
    order = np.linspace(-1, 1, small.geometry.views)
    unsteady = found.amounts[:, 2:] - np.vander(order, 2) @ np.polyfit(order, found.amounts[:, 2:], 1)
    size_mm = float(np.ptp(unsteady, axis=0).max() * small.geometry.pixel_mm[1])
    if found.misfit > 0.5 * misfit or size_mm < _LEAST_DEFORMATION_MM:
        return ()
    return (
        f"Parts of the breast move against each other between views, by about {size_mm:.1f} mm. This motion is not "
        "rigid and cannot be corrected, so fine detail may be blurred, doubled or false. A wrong geometry can do this.",
    )


def _axis(scan: Scan) -> Alignment:
    geometry = scan.geometry
    steps = geometry.vectors_in_use()[:, 2:]
    if np.abs(steps[:, 1, 1]).max() > 0.2 * geometry.pixel_mm[1] or Orbit(geometry).gaps:
        # Without opposite views a volume can fit a shifted detector's data, so only their direct match is trusted.
        return _with_axis(geometry, (detector_shift_pixels(scan) or 0) * geometry.pixel_mm[1], 0)
    offset, tilt = (detector_shift_pixels(scan) or 0) * geometry.pixel_mm[1], 0.0
    can_tilt = geometry.detector_shape[0] >= geometry.detector_shape[1] / 6

    def moved(copy: Scan) -> Scan:
        return without_roll(replace(copy, geometry=with_detector_moved(copy.geometry, offset, tilt)))

    def step(copy: Scan) -> tuple[float, float]:
        copy = moved(copy)
        (height, width), (rows, cols), shifts = copy.geometry.pixel_mm, places(copy.geometry), gradients(copy)
        roll = (shifts[:, 1] * rows * height / width - shifts[:, 0] * cols * width / height) / len(cols) * can_tilt
        across, turn = fit(copy, torch.stack([shifts[:, 1], roll], 1), 12, shared=True).amounts[0]
        return -across * width, math.degrees(turn / len(cols))

    if not offset:
        hint = step(small_copy(scan, 200 if geometry.is_2d else 32))
        if _with_axis(geometry, *hint).geometry is geometry:
            return Alignment(geometry)
    small = small_copy(scan, 400 if geometry.is_2d else 100)
    start = offset
    for _ in range(3):
        offset, tilt = np.add((offset, tilt), step(small)).tolist()
        if abs(tilt) > _MOST_TILT_DEG:
            return _with_axis(geometry, start, 0)
    # Resampling smooths the data, which lowers a misfit by itself. So the mirrored change is the yardstick.
    after = _misfit(moved(small), 12)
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
