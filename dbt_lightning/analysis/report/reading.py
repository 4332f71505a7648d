"""Pictures to read a volume by: a synthetic 2D mammogram, and a page that scrolls through the slices."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from dbt_lightning._files import atomic_write
from dbt_lightning.analysis.measures.regions import sample, tissue_level
from dbt_lightning.analysis.report.page import html_page
from dbt_lightning.analysis.report.pictures import display_window, middle_of_breast
from dbt_lightning.analysis.report.viewer import SCRIPT, Layer, Scale, Scene, viewer, write_page
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.projector import Projector

MOST_VOXELS_WITH_AIR = 20_000_000
"""The page of a larger volume leaves out the air beside the breast."""
_MARGIN_MM = 5.0
_FULL_DOUBT_PER_MM = 0.02  # about two thirds of the step from fat to gland
_EQUALISED = 0.85  # the share of the fat's attenuation that is taken off, so that the thin rim shows with the rest
_IMPLANT_SHARE = 0.02  # of the breast that is denser than any soft tissue, beyond which that part sets no window
_SPECK_GAIN = 1.5  # more weight for what is denser than any soft tissue


def around_tissue(volume: Tensor, grid: Grid) -> tuple[Tensor, Grid]:
    """Without the air beside the breast."""
    stride = max(volume.shape[2] // 256, 1)
    coarse = volume[:, ::stride, ::stride].abs().mean(0)
    tissue = coarse > 0.05 * float(np.percentile(sample(coarse), 99))
    for axis in (1, 2):
        if found := tissue.any(2 - axis).nonzero()[:, 0].tolist():
            margin = math.ceil(_MARGIN_MM / grid.voxel_mm[axis]) + stride
            start, stop = max(found[0] * stride - margin, 0), min(found[-1] * stride + margin, grid.shape[axis])
            volume, grid = volume.narrow(axis, start, stop - start), grid.crop(axis, start, stop)
    return volume, grid


def synthetic_mammogram(volume: Tensor, grid: Grid, scanner: Geometry, absolute: bool = True) -> Tensor:
    """(y, x) from 0 to 1: the volume as the arc's middle view sees it, on the support, in pixels as wide as its voxels.

    Along those rays the data settle the sum, whatever a method made of depth.
    """
    middle = int(np.abs(scanner.angles_deg - scanner.angles_deg.mean()).argmin())
    source, (_, dy, dx) = scanner.source_mm[middle], grid.voxel_mm
    corners = np.array([(grid.low_mm[1:], grid.high_mm[1:])] * 2)
    slopes = (source[1:] / source[0]) if scanner.parallel else (corners[1] - source[1:]) / (grid.high_mm[0] - source[0])
    corners[1] -= 0.6 * grid.size_mm[0] * slopes  # where the widest part of the breast casts its shadow
    low, high = corners.min((0, 1)), corners.max((0, 1))
    view = Geometry.from_vectors(
        source_mm=None if scanner.parallel else [source],
        ray_direction=[source] if scanner.parallel else None,
        detector_center_mm=[(grid.low_mm[0], *(low + high) / 2)],
        row_step_mm=[(0, dy, 0)],
        col_step_mm=[(0, 0, dx)],
        detector_shape=np.round((high - low) / (dy, dx)).astype(int).tolist(),
        volume_shape=grid.shape,
        voxel_mm=grid.voxel_mm,
        volume_center_mm=grid.center_mm,
    )
    tissue = tissue_level(volume)
    fat = float(np.percentile(values, 15)) if len(values := (picked := sample(volume))[picked > 0.6 * tissue]) else 0.0
    has_implant = absolute and np.sum(values > 2 * tissue) > _IMPLANT_SHARE * len(values)
    image, path, implant = torch.zeros(3, *view.detector_shape, dtype=torch.float32)
    for start in range(0, grid.shape[0], 8):  # in slabs, to hold no second volume
        slab = volume[start : start + 8].contiguous()
        project = Projector(view.with_grid(grid.crop(0, start, start + len(slab))))
        if absolute:
            path += project(slab.clamp(0, fat))[0]
            if has_implant:
                implant += project((slab - 2 * tissue).clamp_(min=0))[0]
            slab = slab + _SPECK_GAIN * (slab - 2 * tissue).clamp_(min=0)
        image += project(slab)[0]
    image -= _EQUALISED * path
    soft = (path > 0.3 * path.max()) & (implant <= 0.01 * implant.max())
    inside = sample(image[soft] if soft.any() else image)
    black, white = np.percentile(inside, [0.5, 99.8]).tolist()
    black = 0.3 * black if absolute else black
    return ((image - black) / (1.15 * (white - black) or 1)).clamp_(0, 1)


def write_mammogram(path: Path, image: Tensor) -> None:
    """Values (y, x) from 0 to 1 as a PNG, with y upward as in every picture here."""
    grey = image.mul(255).round_().clamp_(0, 255).to(torch.uint8).flip(0).numpy()
    with atomic_write(path) as scratch:
        Image.fromarray(grey).save(scratch, "png")


def write_slices_page(
    path: Path,
    title: str,
    method: str,
    volume: Tensor,
    grid: Grid,
    *,
    absolute: bool = True,
    notes: Sequence[str] = (),
    mammogram: Tensor | None = None,
    uncertainty: Tensor | None = None,
    classical: Tensor | None = None,
) -> None:
    """`uncertainty` can be laid over the slices. `classical` is FBP's volume, on the grid of `around_tissue`."""
    tissue, breast = around_tissue(volume, grid)
    corner = np.round(grid.index_of(breast.point_at((0, 0, 0)))).astype(int).tolist()
    first, shape = (corner, breast.shape) if grid.voxels > MOST_VOXELS_WITH_AIR else ((0, 0, 0), grid.shape)
    box = tuple(slice(start, start + count) for start, count in zip(first, shape, strict=True))

    def scale(values: Tensor, absolute: bool) -> Scale:
        low, high = display_window(values)
        return Scale((low, high + 0.25 * (high - low)), absolute)  # room for a calcification to outshine the gland

    layers = [Layer(method, volume[box], scale(tissue, absolute), first)]
    about = "The page leaves out the air beside the breast, which is drawn in blue. " * (shape != grid.shape)
    if classical is not None:
        layers.append(Layer("FBP", classical, scale(classical, False), corner))
        about += "FBP learns nothing, so a finding that it shows too is in the data. It covers only the breast. "
    doubts = None
    if uncertainty is not None:
        doubts = Layer("uncertainty", uncertainty[box], Scale((0, _FULL_DOUBT_PER_MM), absolute), first)
        about += f"The uncertainty is fully orange at a standard deviation of {_FULL_DOUBT_PER_MM}/mm."
    middle = np.add(corner, middle_of_breast(tissue)).tolist()
    scenes = [Scene("Slices", grid, layers, middle, about, uncertainty=doubts, breast=breast)]
    if mammogram is not None:
        plane = Grid.from_corner((1, *mammogram.shape), grid.voxel_mm, (0, 0, 0))
        layer = Layer("Synthetic 2D", mammogram[None], Scale((0, 1), absolute=False))
        about = "The middle view's picture on the support, measured from its corner. Its greys are not attenuation."
        scenes.append(Scene(layer.name, plane, [layer], [count // 2 for count in plane.shape], about))
    write_page(path, html_page(title, {"": viewer(scenes)}, notes=notes, script=SCRIPT), scenes)
