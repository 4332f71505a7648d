"""A small copy of a scan, and a quick reconstruction of it."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_COLUMNS, _CT_COLUMNS, _VIEWS, _CT_VIEWS = 96, 48, 15, 36
_ITERATIONS = 25


def spread_views(views: int, most: int) -> list[int]:
    """Chosen symmetrically, so that reversing the chosen views is the same as reversing all."""
    half = np.linspace(0, views - 1, min(most, views)).round().astype(int)
    half = half[half <= (views - 1) / 2]
    return sorted({*half.tolist(), *(views - 1 - half).tolist()})


def coarse_copy(scan: Scan, more_views: int = 1) -> Scan:
    """One scan on the CPU, with fewer views, wider pixels, and voxels to match."""
    geometry = scan.geometry
    columns, views = (_CT_COLUMNS, _CT_VIEWS) if geometry.is_ct and not geometry.is_2d else (_COLUMNS, _VIEWS)
    chosen = spread_views(geometry.views, more_views * (4 * _VIEWS if geometry.is_2d else views))
    factor = math.ceil(max(geometry.detector_shape) / columns)
    bare = Scan(scan.projections.detach(), geometry, valid=scan.valid)
    parts = [bare.select_views([view]).to(torch.float32).with_binned_detector(factor) for view in chosen]
    coarse = geometry.select_views(chosen).with_binned_detector(factor)
    size = geometry.grid.size_mm
    width = max(coarse.pixel_mm[1] / magnification(geometry), float(size.max()) / (2 * columns))
    shape = np.maximum(np.ceil(size / width - 1e-6), 1)
    shape[1] = 1 if geometry.is_2d else shape[1]
    small = Scan(
        torch.cat([part.projections for part in parts]).cpu(),
        coarse.with_grid(Grid(shape, size / shape, geometry.volume_center_mm)),
        thickness_mm=None if scan.thickness_mm is None else float(scan.thickness_mm),
    )
    if scan.valid is None:
        return small
    valid = torch.cat([part.valid for part in parts if part.valid is not None]).cpu()
    return replace(small, projections=small.projections.where(valid, 0), valid=valid)


def magnification(geometry: Geometry) -> float:
    if geometry.parallel:
        return 1.0
    source = geometry.source_mm[0]
    return float(
        np.linalg.norm(geometry.detector_center_mm[0] - source) / np.linalg.norm(geometry.volume_center_mm - source)
    )


def quick_volume(scan: Scan) -> tuple[Tensor, Tensor]:
    """A non-negative SIRT of the valid pixels with Nesterov's momentum, and how well those cover each voxel."""
    project, data = Projector(scan.geometry), scan.projections
    counted = torch.ones_like(data) if scan.valid is None else scan.valid.to(data)
    mask = (scan.thickness_mask() > 0).float().expand(scan.geometry.volume_shape).contiguous()
    lengths, coverage = project(mask), project.adjoint(counted)
    per_ray = torch.where(lengths > 1e-3 * lengths.max(), counted / lengths, 0)
    per_voxel = torch.where(coverage > 1e-3 * coverage.max(), mask / coverage, 0)
    volume = ahead = torch.zeros_like(mask)
    for step in range(_ITERATIONS):
        better = (ahead + per_voxel * project.adjoint(per_ray * (data - project(ahead)))).clamp_(min=0)
        volume, ahead = better, better + step / (step + 3) * (better - volume)
    return volume, coverage
