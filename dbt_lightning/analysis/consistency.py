"""Whether a scan's geometry explains its data."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_COLUMNS, _CT_COLUMNS, _VIEWS, _CT_VIEWS = 96, 48, 15, 36
_ITERATIONS = 25
_FINE = 0.025
"""A misfit that coarse voxels and a short iteration account for."""
_POOR = 0.08
"""A misfit that is worth a warning even when nothing tried mends it."""
_MENDED = 0.6
"""A change is a likely cause if it leaves no more than this share of the misfit."""


@torch.no_grad()
def residual(scan: Scan, volume: Tensor) -> float:
    """‖Ax − b‖/‖b‖ for a volume (z, y, x) in 1/mm on the scan's grid."""
    data = scan.projections
    projected = Projector(scan.geometry)(volume.to(data.device, torch.float32))
    return _norm(projected.sub_(data)) / max(_norm(data), 1e-30)


def _norm(values: Tensor) -> float:
    # Summed a view at a time, since float32 loses digits over hundreds of millions of terms.
    return math.sqrt(sum(float(part.square().sum()) for part in values.flatten(0, -3)))


@torch.no_grad()
def check_geometry(scan: Scan) -> list[str]:
    """Warnings, each with a likely cause and the option that mends it, if no volume gives these projections.

    A coarse copy is reconstructed as it is and, if that leaves a misfit, under each of the usual mistakes. A mistake
    that only mirrors or stretches the volume leaves no misfit, and cannot be found.
    """
    small = _coarse(scan)
    if not small.projections.any():
        return []
    misfit = _misfit(small)
    if misfit < _FINE:
        return []
    tried = sorted(((_misfit(other), cause) for cause, other in _alternatives(small)), key=lambda pair: pair[0])
    start = f"The geometry does not explain the data: a quick reconstruction misses it by {misfit:.0%}"
    likely = [(left, cause) for left, cause in tried if left < _MENDED * misfit and left < 1.5 * tried[0][0] + 0.005]
    if likely:
        return [f"{start}, but only by {left:.1%} {cause}" for left, cause in likely]
    if misfit < _POOR:
        return []
    return [
        f"{start}. Check the angles and their order (angles=), the axes (axes=), the distances, pixel size and detector "
        "offset (geometry.*), and the blank counts (blank=). `dbt inspect` shows what was read."
    ]


def _coarse(scan: Scan) -> Scan:
    geometry = scan.geometry
    columns, views = (_CT_COLUMNS, _CT_VIEWS) if geometry.is_ct and not geometry.is_2d else (_COLUMNS, _VIEWS)
    views = 4 * _VIEWS if geometry.is_2d else views
    factor = math.ceil(max(geometry.detector_shape) / columns)
    # Chosen symmetrically, so that reversing the copy's views is the same as reversing the scan's.
    half = np.linspace(0, geometry.views - 1, min(views, geometry.views)).round().astype(int)
    half = half[half <= (geometry.views - 1) / 2]
    chosen = sorted({*half.tolist(), *(geometry.views - 1 - half).tolist()})
    thickness = None if scan.thickness_mm is None else float(scan.thickness_mm)
    parts = [
        Scan(scan.projections[[view]].float(), geometry.select_views([view])).with_binned_detector(factor)
        for view in chosen
    ]
    coarse = geometry.select_views(chosen).with_binned_detector(factor)
    width = max(coarse.pixel_mm[1] / _magnification(geometry), float(geometry.grid.size_mm.max()) / (2 * columns))
    size = geometry.grid.size_mm
    shape = np.maximum(np.ceil(size / width - 1e-6), 1)
    shape[1] = 1 if geometry.is_2d else shape[1]
    grid = Grid(shape, size / shape, geometry.volume_center_mm)
    return Scan(torch.cat([part.projections for part in parts]).cpu(), coarse.with_grid(grid), thickness_mm=thickness)


def _magnification(geometry: Geometry) -> float:
    if geometry.parallel:
        return 1.0
    source = geometry.source_mm[0]
    return float(
        np.linalg.norm(geometry.detector_center_mm[0] - source) / np.linalg.norm(geometry.volume_center_mm - source)
    )


def _misfit(scan: Scan) -> float:
    """The relative residual of a non-negative SIRT with Nesterov's momentum, less what noise accounts for."""
    project, data = Projector(scan.geometry), scan.projections
    mask = (scan.thickness_mask() > 0).float().expand(scan.geometry.volume_shape).contiguous()
    lengths, coverage = project(mask), project.adjoint(torch.ones_like(data))
    per_ray = torch.where(lengths > 1e-3 * lengths.max(), 1 / lengths, 0)
    per_voxel = torch.where(coverage > 1e-3 * coverage.max(), mask / coverage, 0)
    volume = ahead = torch.zeros_like(mask)
    for step in range(_ITERATIONS):
        better = (ahead + per_voxel * project.adjoint(per_ray * (data - project(ahead)))).clamp_(min=0)
        volume, ahead = better, better + step / (step + 3) * (better - volume)
    error = project(volume) - data
    # Noise differs from pixel to pixel, and a wrong geometry's error does not: the product of neighbours keeps only that.
    shared = (error[..., 1:] * error[..., :-1]).sum().clamp(min=0)
    return math.sqrt(float(shared / data.square().sum()))


def _alternatives(scan: Scan) -> Iterator[tuple[str, Scan]]:
    geometry, data, grid = scan.geometry, scan.projections, scan.geometry.grid
    yield (
        "with the angles reversed. If they are, switch reverse_angles=true on (or off).",
        replace(scan, projections=data.flip(0)),
    )
    yield (
        "with the detector's columns flipped. If they are, switch geometry.flip_cols=true on (or off).",
        replace(scan, projections=data.flip(2)),
    )
    if not geometry.is_2d:
        yield (
            "with the detector's rows flipped. If they are, switch geometry.flip_rows=true on (or off).",
            replace(scan, projections=data.flip(1)),
        )
        yield (
            "with the images turned by 180 degrees. If they are, switch both geometry.flip_rows=true and geometry.flip_cols=true.",
            replace(scan, projections=data.flip(1, 2)),
        )
    if scan.thickness_mm is not None:
        yield (
            f"without the thickness of {scan.thickness_mm:g} mm. Give a larger thickness_mm=.",
            replace(scan, thickness_mm=None),
        )
    if geometry.is_ct:
        yield from _shifted(scan)
    else:
        room = 0 if geometry.parallel else 0.5 * (geometry.source_mm[:, 0].max() - grid.high_mm[0])
        extra = math.ceil(min(max(grid.size_mm[0], 50), room or math.inf) / grid.voxel_mm[0])
        yield (
            "in a taller volume. Raise thickness_mm=, geometry.gap_mm or the slices in geometry.volume_shape.",
            Scan(data, geometry.with_grid(grid.crop(0, 0, grid.shape[0] + extra))),
        )
    pad = np.array([geometry.is_ct, not geometry.is_2d, True]) * (np.array(grid.shape) // 3 + 1)
    wider = Grid(grid.shape + 2 * pad, grid.voxel_mm, grid.center_mm)
    yield (
        "in a wider volume, so the object reaches outside this one. Enlarge geometry.volume_shape.",
        replace(scan, geometry=geometry.with_grid(wider)),
    )


def _shifted(scan: Scan) -> Iterator[tuple[str, Scan]]:
    """Over a whole turn the shadow's centroid averages to where the axis lands."""
    geometry, profile = scan.geometry, scan.projections.sum(dim=(0, 1)).numpy()
    if geometry.arc_deg < 300 or profile.sum() <= 0:
        return
    columns = (
        np.arange(len(profile)) @ profile / profile.sum()
        - geometry.pixel_of([geometry.volume_center_mm])[:, 0, 1].mean()
    )
    vectors = geometry.vectors.copy()
    vectors[:, 1] -= columns * geometry.col_step_mm
    yield (
        f"with the detector shifted by {-columns * geometry.pixel_mm[1]:.1f} mm along its rows. Add that to the second "
        "value of geometry.detector_offset_mm.",
        replace(scan, geometry=replace(geometry, vectors=vectors)),
    )
