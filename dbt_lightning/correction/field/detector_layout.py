"""The same measurements on another detector: narrower, wider, or turned in its own plane."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.geometry.misalignment import with_detector_moved
from dbt_lightning.scan import Scan

_MOST_ROLL = math.sin(math.radians(7))  # beyond this, too much of the detector's corners would be lost


def with_columns(scan: Scan, start: int, stop: int) -> Scan:
    """Columns `start` to `stop`. Where those lie beyond the detector, its outermost column repeats."""
    index = torch.arange(start, stop).clamp(0, scan.geometry.detector_shape[1] - 1)

    def picked(values: Tensor) -> Tensor:
        return values if values.shape[-1:] != scan.projections.shape[-1:] else values[..., index.to(values.device)]

    return replace(
        scan,
        projections=picked(scan.projections),
        geometry=scan.geometry.select_cols(start, stop),
        blank_counts=picked(scan.blank_counts) if isinstance(scan.blank_counts, Tensor) else scan.blank_counts,
        valid=None if scan.valid is None else picked(scan.valid),
    )


def joined(scan: Scan, before: Tensor, after: Tensor) -> Scan:
    """With more columns of line integrals on each side."""
    wide = with_columns(scan, -before.shape[-1], scan.geometry.detector_shape[1] + after.shape[-1])
    return replace(wide, projections=torch.cat([before, scan.projections, after], -1))


def upright(scan: Scan) -> Scan:
    """With rows and columns swapped, if it is the columns that advance along y."""
    geometry = scan.geometry
    steps = geometry.vectors_in_use()[:, 2:]
    along_rows, along_cols = np.abs(steps[..., 1] / np.linalg.norm(steps, axis=-1)).mean(0)
    if along_rows >= along_cols:
        return scan
    blank = scan.blank_counts
    return replace(
        scan,
        projections=scan.projections.mT,
        geometry=replace(
            geometry, vectors=geometry.vectors[:, [0, 1, 3, 2]], detector_shape=geometry.detector_shape[::-1]
        ),
        blank_counts=torch.atleast_2d(blank).mT if isinstance(blank, Tensor) else blank,
        valid=None if scan.valid is None else scan.valid.mT,
    )


def unrolled(scan: Scan, directions: np.ndarray, *, inscribed: bool) -> tuple[Scan, Tensor]:
    """The line integrals interpolated on a detector whose columns advance as near to `directions` (view, 3) as its
    plane allows, and (view, row, col): which of the new pixels lie on the old detector. The others repeat its edge.

    The new detector covers the old one. With `inscribed`, it is only as wide as the old one's every row.
    """
    geometry, data = scan.geometry, scan.projections
    old = geometry.vectors[:, 2:]
    normal = _unit(np.cross(old[:, 0], old[:, 1]))
    across = _unit(directions - (directions * normal).sum(1, keepdims=True) * normal)
    across *= np.where((across * old[:, 1]).sum(1, keepdims=True) < 0, -1, 1)
    new = np.stack([np.cross(across, normal), across], axis=1) * np.array(geometry.pixel_mm)[:, None]
    # (view, new axis, old axis): the old pixels that one new pixel's step crosses.
    crossed = new @ np.linalg.pinv(old)
    spans = np.abs(np.linalg.inv(crossed)) * np.array(geometry.detector_shape)[:, None]
    rows, cols = (math.ceil(count - 1e-6) for count in spans.sum(1).max(0))
    cols = max(math.floor((spans[:, 1, 1] - spans[:, 0, 1]).min()), 1) if inscribed else cols
    centered = torch.cartesian_prod(*(torch.arange(n) - (n - 1) / 2 for n in (rows, cols))).view(rows, cols, 2).to(data)
    views, inside = [], []
    for view, steps in zip(data.unbind(-3), 2 * crossed / geometry.detector_shape, strict=True):
        places = (centered @ torch.from_numpy(steps).to(data)).flip(-1)
        batch = view.reshape(1, -1, *view.shape[-2:])
        sampled = functional.grid_sample(batch, places[None], padding_mode="border", align_corners=False)
        views.append(sampled.view(*view.shape[:-2], rows, cols))
        inside.append((places.abs() < 1).all(-1))
    turned = replace(geometry, vectors=np.concatenate([geometry.vectors[:, :2], new], 1), detector_shape=(rows, cols))
    return Scan(torch.stack(views, -3), turned, thickness_mm=scan.thickness_mm), torch.stack(inside)


def without_roll(scan: Scan) -> Scan:
    """A scan whose detector is slightly turned in its own plane, interpolated on an upright one of the same size.

    The fast kernels serve only upright detectors. Any other scan is returned as it is.
    """
    geometry = scan.geometry
    units = _unit(geometry.vectors[:, 2:])
    sines = units[:, 1, 1] * np.sign(units[:, 0, 1])
    is_steady = np.ptp(sines) < 1e-6 and np.abs(np.cross(units[:, 0], units[:, 1])[:, 1]).max() < 1e-7
    if geometry.is_2d or not is_steady or not 1e-7 < abs(sines[0]) < _MOST_ROLL:
        return scan
    level = with_detector_moved(geometry, 0, -math.degrees(math.asin(sines[0])))
    steps = level.vectors[0, 2:] @ np.linalg.pinv(geometry.vectors[0, 2:])
    shape = geometry.detector_shape
    centered = torch.cartesian_prod(*(torch.arange(n) - (n - 1) / 2 for n in shape)).view(1, *shape, 2)
    places = (centered @ torch.from_numpy(2 * steps / shape).to(centered)).flip(-1)

    def sampled(values: Tensor, mode: str) -> Tensor:
        batch = values.reshape(1, -1, *shape)
        return functional.grid_sample(batch, places.to(values), mode, "border", False).view(values.shape)

    blank = scan.blank_counts
    return replace(
        scan,
        projections=sampled(scan.projections, "bicubic" if scan.valid is None else "bilinear"),
        geometry=level,
        blank_counts=sampled(blank, "bilinear") if isinstance(blank, Tensor) and blank.shape[-2:] == shape else blank,
        valid=None if scan.valid is None else sampled(scan.valid.float(), "bilinear") > 0.999,
    )


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
