"""The projector in plain PyTorch, for any device and float64. It works in chunks, so its memory is bounded."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.projector.plan import Plan

CHUNK_ELEMENTS = 2**22
"""About how many samples of rays, over the whole batch, are held at once."""


def project(volumes: Tensor, plan: Plan) -> Tensor:
    """(batch, z, y, x) to (batch, view, row, col)."""
    out = volumes.new_zeros(len(volumes), *plan.geometry.projection_shape)
    if plan.kind == "fixed":
        return _sum_resampled(volumes, plan.slices, out).mul_(_paths_mm(plan, out))
    voxels, pixels = volumes.flatten(1), out.flatten(1)
    for rays, index, weight in _samples(plan, volumes):
        pixels[:, rays] += (voxels[:, index] * weight).sum(-1)
    return out


def backproject(projections: Tensor, plan: Plan) -> Tensor:
    out = projections.new_zeros(len(projections), *plan.geometry.volume_shape)
    if plan.kind == "fixed":
        return _sum_resampled(projections * _paths_mm(plan, out), plan.transposed_slices, out)
    voxels, pixels = out.flatten(1), projections.flatten(1)
    for rays, index, weight in _samples(plan, projections):
        voxels.index_add_(1, index.flatten(), (pixels[:, rays, None] * weight).flatten(1))
    return out


def _paths_mm(plan: Plan, like: Tensor) -> Tensor:
    per_row, per_col = (torch.from_numpy(term).to(like) for term in plan.path_terms)
    return (per_row[:, :, None] + per_col[:, None]).sqrt_()


def _sum_resampled(images: Tensor, tables: np.ndarray, out: Tensor) -> Tensor:
    """For a fixed detector: each image is resampled along y and x, and added to each target."""
    batch, sources, height, width = images.shape
    rows, cols = out.shape[2:]
    group = max(CHUNK_ELEMENTS // (batch * max(rows, height) * max(cols, width)), 1)
    for target, table in enumerate(tables):
        for first in range(0, sources, group):
            part = slice(first, first + group)
            along_y = _resample_last(images[:, part].transpose(2, 3), table[part, 0], rows)
            out[:, target] += _resample_last(along_y.transpose(2, 3), table[part, 1], cols).sum(1)
    return out


def _resample_last(images: Tensor, table: np.ndarray, count: int) -> Tensor:
    start, step, slope, height, cap = torch.from_numpy(table).T[..., None, None]
    position, reach = start + step * torch.arange(count), height / slope
    total = images.new_zeros(*images.shape[:-1], count)
    for tap in range(math.ceil(2 * reach.max())):
        index = (position - reach).floor() + 1 + tap
        inside = (index >= 0) & (index < images.shape[-1])
        weight = (height - slope * (position - index).abs()).clamp(min=0).minimum(cap) * inside
        total += images.gather(-1, (index * inside).long().to(images.device).expand(total.shape)) * weight.to(images)
    return total


@torch.enable_grad()
def vector_gradient(volumes: Tensor, projections: Tensor, plan: Plan) -> Tensor:
    """The gradient of <A volumes, projections> with respect to the geometry's vectors, (view, 4, 3) in float64."""
    geometry, grid = plan.geometry, plan.geometry.grid
    vectors = torch.tensor(geometry.vectors_in_use(), requires_grad=True)
    source, center, row_step, col_step = (vectors / torch.tensor(grid.voxel_mm, dtype=torch.float64)).unbind(1)
    rows, cols = geometry.detector_shape
    origin = torch.from_numpy(grid.index_of((0, 0, 0)))
    first = center - (rows - 1) / 2 * row_step - (cols - 1) / 2 * col_step
    rays = (first + origin, source) if plan.parallel else (source + origin, first - source)
    in_voxels = torch.stack([*rays, row_step, col_step])
    leaf = in_voxels.detach().requires_grad_()
    voxels, pixels, total = volumes.flatten(1), projections.flatten(1), torch.zeros_like(leaf)
    for numbers, index, weight in _samples(plan, volumes, leaf):
        product = ((voxels[:, index] * pixels[:, numbers, None]).sum(0) * weight).sum()
        total += torch.autograd.grad(product, leaf, retain_graph=True)[0]
    (gradient,) = torch.autograd.grad(in_voxels, vectors, total)
    if plan.flat:  # positions in y are ignored
        gradient[..., 1], gradient[:, 2] = 0, 0
    return gradient


def _samples(plan: Plan, like: Tensor, vectors: Tensor | None = None) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Pieces of the matrix: ray numbers (ray,), and for each ray one voxel's number and weight a slab (ray, slab).

    `vectors` stands in for the plan's first rays and steps, so that the weights can be differentiated.
    """
    shape = plan.geometry.volume_shape
    strides = (shape[1] * shape[2], shape[2], 1)
    exact = {"device": like.device, "dtype": torch.float32 if like.device.type == "mps" else torch.float64}
    if vectors is None:
        vectors = torch.from_numpy(np.stack([*plan.first_rays(), plan.row_step, plan.col_step]))
    vectors = vectors.to(**exact)  # type: ignore[call-overload]
    voxel_mm = torch.as_tensor(plan.voxel_mm).to(vectors)
    views, rows, cols = plan.geometry.projection_shape
    size = max(CHUNK_ELEMENTS // (max(shape) * max(len(like), 8)), 1)
    for first in range(0, views * rows * cols, size):
        rays = torch.arange(first, min(first + size, views * rows * cols), device=like.device)
        origin, direction, row_step, col_step = vectors[:, rays // (rows * cols)]
        shift = (rays // cols % rows)[:, None] * row_step + (rays % cols)[:, None] * col_step
        origin, direction = (origin + shift, direction) if plan.parallel else (origin, direction + shift)
        # A tie goes to the earlier axis. A turning detector's rays never take y as their main axis.
        preference = {"fixed": [1, 0, 0], "turning": [1, 0, 1 - 1e-9], "general": [1, 1 - 1e-9, 1 - 2e-9]}[plan.kind]
        main_axis = ((direction * voxel_mm).abs() * vectors.new_tensor(preference)).argmax(1)
        for main in main_axis.unique().tolist():
            chosen = main_axis == main
            slabs = torch.arange(shape[main], device=like.device)
            slope = direction[chosen] / direction[chosen, main, None]
            travelled = slabs - origin[chosen, main, None]
            growth = torch.ones_like(travelled) if plan.parallel else travelled / direction[chosen, main, None]
            path = (slope * voxel_mm).norm(dim=1, keepdim=True) * (growth > 1e-6)
            per_row, per_col = (
                pixels * (step[chosen] - step[chosen, main, None] * slope).abs()
                for pixels, step in zip(plan.aperture, (row_step, col_step), strict=True)
            )
            taps = []
            for axis in sorted({0, 1, 2} - {main}):
                position = origin[chosen, axis, None] + travelled * slope[:, axis, None]
                separable = axis == 1 and plan.kind == "turning"
                width = (per_row if separable else per_row.maximum(per_col))[:, axis, None] * growth.clamp(min=1e-6)
                flat = axis == 1 and plan.flat
                taps.append([(0, 1.0)] if flat else list(_taps(position, width, shape[axis], strides[axis])))
            for index_a, weight_a in taps[0]:
                for index_b, weight_b in taps[1]:
                    index = slabs * strides[main] + index_a + index_b
                    yield rays[chosen], index, (path * weight_a * weight_b).to(like.dtype)


def _taps(position: Tensor, width: Tensor, count: int, stride: int) -> Iterator[tuple[Tensor, Tensor]]:
    reach = (width + 1) / 2
    first = ((position - reach).floor() + 1).clamp(0, count)
    for tap in range(min(math.ceil(2 * reach.detach().max()), count)):
        index = first + tap
        weight = (reach - (position - index).abs()).clamp(min=0).minimum(width.clamp(max=1)) / width
        yield index.clamp(max=count - 1).long() * stride, weight * (index < count)
