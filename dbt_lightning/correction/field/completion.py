"""Inpainting invalid pixels and padding a truncated volume, since every method assumes that it has all of both."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.field.detector_layout import upright, with_columns
from dbt_lightning.correction.field.extrapolation import extrapolated, is_wider_than_field, profiles
from dbt_lightning.correction.field.invalid_pixels import bridged, filled
from dbt_lightning.correction.field.truncation import (
    behind_chest_wall,
    cut_sides,
    grown,
    lies_on_support,
    margins_around,
    margins_beside,
)
from dbt_lightning.errors import InputError
from dbt_lightning.geometry.orbit import Orbit
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_LEAST_COLUMNS = 8  # fewer do not show where an object ends
_CUT_OFF = 0.02  # of the attenuation that the detector sees: with less beyond it, a fit needs no help


@dataclass(frozen=True, eq=False)
class Padded:
    """A scan to reconstruct in place of another, and the way between their grids."""

    scan: Scan
    margins: np.ndarray = field(default_factory=lambda: np.zeros((3, 2), int))
    """(axis, side): the voxels that were added."""
    seen: Tensor | None = None
    """The first grid's voxels that a valid ray meets. None if all pixels were valid."""

    @property
    def box(self) -> tuple[slice, ...]:
        """The first grid's voxels among this scan's."""
        return tuple(slice(low, -high or None) for low, high in self.margins.tolist())

    def padded(self, volume: Tensor | None) -> Tensor | None:
        """A volume on the first grid, with its outermost voxels repeated."""
        if volume is None or not self.margins.any():
            return volume
        return functional.pad(volume[None], self.margins[::-1].ravel().tolist(), mode="replicate")[0]

    def cropped(self, volume: Tensor) -> Tensor:
        """A result on the first grid, with 0 where nothing was measured."""
        volume = volume[self.box].contiguous() if self.margins.any() else volume
        return volume if self.seen is None else volume * self.seen.to(volume.device)


def pad_and_inpaint(scan: Scan, *, inpaint_invalid: bool, pad_truncated: bool) -> Padded:
    """For one scan. If nothing is amiss, the result holds that very scan.

    Args:
        inpaint_invalid: estimate the invalid pixels. Otherwise they stay invalid, and hold 0.
        pad_truncated: give an object that reaches outside the volume a larger one. Otherwise a fit would crowd all
            that the rays meet out there into the outermost voxels.
    """
    seen, pad_truncated = None, pad_truncated and scan.geometry.detector_shape[1] >= _LEAST_COLUMNS
    if pad_truncated and (behind := behind_chest_wall(scan.geometry)) is not None:
        kept = ~behind.to(scan.projections.device).expand_as(scan.projections)
        scan = replace(scan, valid=kept if scan.valid is None else kept & scan.valid)
    if scan.valid is not None and scan.valid.all():
        scan = replace(scan, valid=None)
    elif scan.valid is not None:
        seen = _seen(scan)
        if not seen.any():
            raise InputError("No valid pixel sees the volume. `dbt inspect` shows which pixels are valid.")
        scan = _measured_part(scan, scan.valid)
    if not pad_truncated and not (inpaint_invalid and scan.valid is not None):
        return Padded(scan, seen=seen)
    held, margins = (_on_support if lies_on_support(scan.geometry) else _on_orbit)(scan, pad_truncated)
    if (
        pad_truncated
        and inpaint_invalid
        and lies_on_support(scan.geometry)
        and (wide := _past_the_sides(held, margins)) is not held
    ):
        held, seen = wide, _seen(scan) if seen is None else seen
    if pad_truncated:
        return Padded(filled(held) if inpaint_invalid else held, margins, seen)
    return Padded(replace(scan, projections=filled(held).projections, valid=None), seen=seen)


def _seen(scan: Scan) -> Tensor:
    counted = torch.ones_like(scan.projections, dtype=torch.float32) if scan.valid is None else scan.valid.float()
    return Projector(scan.geometry).adjoint(counted) > 0


def _measured_part(scan: Scan, valid: Tensor) -> Scan:
    """With 0 in the invalid pixels, and without empty views. On an orbit, collimation makes a smaller detector."""
    scan = replace(scan, projections=scan.projections.where(valid, 0))
    views, rows, cols = (valid.movedim(dim, 0).flatten(1).any(1).nonzero()[:, 0].tolist() for dim in range(3))
    scan = scan.select_views(views) if len(views) < len(valid) else scan
    if scan.geometry.is_ct:
        scan = with_columns(scan.select_rows(rows[0], rows[-1] + 1), cols[0], cols[-1] + 1)
    return replace(scan, valid=None) if scan.valid is not None and scan.valid.all() else scan


def _on_support(scan: Scan, new_detector: bool) -> tuple[Scan, np.ndarray]:
    """The scan on a volume that holds its object, and the margins that this takes."""
    margins = margins_beside(scan, closed=(0,))
    if margins.any() and new_detector and (near := _near_volume(scan)) is not scan:
        scan, margins = near, margins_beside(near, closed=(0,))
    return _grown(scan, margins), margins


def _past_the_sides(scan: Scan, margins: np.ndarray) -> Scan:
    """With invalid pixels as far as the volume's shadow, where tissue and volume both run past the detector's sides.

    A network's filter turns the step there into a bright band, and in voxels that few views see, that runs away.
    """
    geometry, cols = scan.geometry, scan.geometry.detector_shape[1]
    if not margins[2].any() and geometry.grid.size_mm[2] <= cols * geometry.pixel_mm[1] + 2 * geometry.voxel_mm[2]:
        return scan
    cut = cut_sides(scan)
    sides = (cut.any(0) if margins[2].any() else cut.float().mean(0) > 0.8).tolist()
    sides = [True, True] if margins[2].any() and scan.valid is not None else sides
    shadow = geometry.pixel_of(geometry.grid.corners_mm)[..., 1]
    before, after = (
        int(np.clip(past + 4, 0, cols)) * sides[side] for side, past in enumerate([-shadow.min(), shadow.max() - cols])
    )
    if not before + after:
        return scan
    valid = torch.ones_like(scan.projections, dtype=torch.bool) if scan.valid is None else scan.valid
    return replace(with_columns(scan, -before, cols + after), valid=functional.pad(valid, (before, after)))


def _near_volume(scan: Scan) -> Scan:
    """Without the pixels far from a small volume's shadow, which would call for voxels under the whole detector."""
    geometry = scan.geometry
    pixels = geometry.pixel_of(geometry.grid.corners_mm)
    first = np.floor(pixels.min((0, 1)) - 4).clip(0, np.subtract(geometry.detector_shape, 2).clip(0)).astype(int)
    stop = np.minimum(np.maximum(np.ceil(pixels.max((0, 1)) + 5), first + 2), geometry.detector_shape).astype(int)
    if np.prod(stop - first) > 0.5 * np.prod(geometry.detector_shape):
        return scan
    (top, left), (bottom, right) = first.tolist(), stop.tolist()
    return with_columns(scan.select_rows(top, bottom), left, right)


def _on_orbit(scan: Scan, new_detector: bool) -> tuple[Scan, np.ndarray]:
    """As `_on_support`. Where the object outgrows the field, no fit settles its level, so its shadow is carried on."""
    level = upright(scan)
    orbit, groups = Orbit(level.geometry), profiles(level)
    if level.geometry.is_ct and is_wider_than_field(orbit, groups):
        whole = level if level.valid is None else replace(level, projections=bridged(level.projections, level.valid))
        wide, measured = extrapolated(whole, orbit, groups), groups.sum()
        groups = profiles(wide)
        margins = margins_around(Orbit(wide.geometry), groups)
        if new_detector and (margins.any() or groups.sum() > (1 + _CUT_OFF) * measured):
            scan = wide if wide.valid is None else replace(wide, projections=wide.projections.where(wide.valid, 0))
    else:
        margins = margins_around(orbit, groups)
    if not scan.geometry.is_2d:
        margins = margins + margins_beside(_grown(scan, margins), closed=(0, 2))
    return _grown(scan, margins), margins


def _grown(scan: Scan, margins: np.ndarray) -> Scan:
    if not margins.any():
        return scan
    below_mm = float(margins[0, 0] * scan.geometry.voxel_mm[0])
    thickness = None if scan.thickness_mm is None else scan.thickness_mm + below_mm
    return replace(scan, geometry=grown(scan.geometry, margins), thickness_mm=thickness, label=None)
