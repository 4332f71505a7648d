"""A comparison's examples, as crops of their lesions and as scenes for the viewer that fit in a small file."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from dbt_lightning.analysis.comparison.results import Example, diameter_mm
from dbt_lightning.analysis.measures.regions import breast_mask, sample
from dbt_lightning.analysis.report.crops import Crop, crops_figure, spread, square
from dbt_lightning.analysis.report.pictures import display_window, middle_of_breast
from dbt_lightning.analysis.report.viewer import Layer, Scale, Scene
from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import resample
from dbt_lightning.lesion import Lesion

MOST_VOXELS = 8_000_000
"""In all of a report's scenes together, which makes up to about 12 MB."""
_CLOSE_UP_SHARE = 0.3


class Shown(NamedTuple):
    """An example, ready to draw. The first volume sets the window: the label, if there is one."""

    case: str
    grid: Grid
    volumes: dict[str, Tensor]
    labelled: bool
    absolute: bool
    at: tuple[int, int, int]
    place: str
    lesions: tuple[Lesion, ...]


def shown(example: Example, order: Sequence[str]) -> Shown:
    """Centre on the largest lesion, and match volumes without a scale to the first one's mean and deviation."""
    volumes = {} if example.label is None else {"label" if "label" not in order else "the label": example.label}
    unscaled = example.unscaled
    absolute = bool(volumes) or not unscaled.issuperset(order)
    for name in sorted(order, key=lambda name: name in unscaled):
        volume = example.volumes[name].nan_to_num(0, 0, 0)
        if name in unscaled and volumes:
            first = next(iter(volumes.values()))
            tissue = breast_mask(first)
            wanted, found = sample(first[tissue]), sample(volume[tissue])
            if len(found) and found.std() > 0:
                volume = (volume - float(found.mean())) * float(wanted.std() / found.std()) + float(wanted.mean())
                name = f"{name} (rescaled)"
        volumes[name] = volume
    grid = example.grid
    if example.lesions:
        lesion = max(example.lesions, key=lambda lesion: (lesion.kind == "calcification", math.prod(lesion.radii_mm)))
        z, y, x = np.clip(np.floor(grid.index_of(lesion.center_mm) + 0.5), 0, np.subtract(grid.shape, 1)).astype(int)
        at, place = (int(z), int(y), int(x)), f"a {lesion.kind}"
    else:
        at, place = middle_of_breast(next(iter(volumes.values()))), "the middle of the breast"
    return Shown(example.case, grid, volumes, example.label is not None, absolute, at, place, example.lesions)


def lesions_figure(examples: Sequence[Shown]) -> Figure | None:
    """From the largest lesion to the smallest. A 2D problem has no slices to crop."""
    alike = [each for each in examples if each.volumes.keys() == examples[0].volumes.keys() and each.grid.shape[1] > 1]
    found = sorted(
        ((each, lesion) for each in alike for lesion in each.lesions), key=lambda pair: -diameter_mm(pair[1])
    )
    if not found:
        return None
    rows: dict[str, list[Crop]] = {name: [] for name in examples[0].volumes}
    titles = []
    for example, lesion in (found[n] for n in spread(range(len(found)))):
        grid, (z, *at) = example.grid, example.grid.index_of(lesion.center_mm).tolist()
        ring_mm = max(1.4 * max(lesion.radii_mm[1:]), 2.5 * grid.voxel_mm[2])
        for name, volume in example.volumes.items():
            plane = volume[min(max(round(z), 0), len(volume) - 1)]
            rows[name].append(Crop(square(plane, grid.voxel_mm[1:], at, 4 * ring_mm, 96), 4 * ring_mm, ring_mm))
        titles.append(f"{lesion.kind}\n{diameter_mm(lesion):.2g} mm")
    return crops_figure(rows, titles, one_scale=True)


def scenes_of(examples: Sequence[Shown]) -> list[Scene]:
    return [scene for example in examples for scene in _scenes(example, MOST_VOXELS / len(examples))]


def _scenes(example: Shown, budget: float) -> list[Scene]:
    """The whole breast and, if that had to be averaged, a close-up in the volume's own voxels."""
    grid, each = example.grid, budget / len(example.volumes)
    whole = _around_breast(example) if example.labelled and grid.voxels > each else grid
    cropped = "The air far from the breast is left out. " * (whole != grid)
    if whole.voxels <= each:
        return [_scene(example, whole, example.case, cropped)]
    coarse, size = whole, min(grid.voxel_mm)
    while coarse.voxels > max(each * (1 - _CLOSE_UP_SHARE), 8):
        size *= 1.05
        counts = np.clip(np.floor(whole.size_mm / size), 1, whole.shape)
        coarse = Grid(counts, whole.size_mm / counts, whole.center_mm)
    close, size = grid, float(grid.size_mm.max())
    while close.voxels > max(each * _CLOSE_UP_SHARE, 8):
        size /= 1.05
        counts = np.clip(np.floor(size / np.array(grid.voxel_mm)), 1, grid.shape)
        first = np.clip(example.at - counts // 2, 0, grid.shape - counts)
        close = Grid.from_corner(counts, grid.voxel_mm, grid.point_at(first - 0.5))
    sizes = " × ".join(f"{size:.2g}" for size in coarse.voxel_mm)
    averaged = f"Averaged to voxels of {sizes} mm to keep this file small; the close-up has the volume's own. "
    return [
        _scene(example, coarse, example.case, cropped + averaged),
        _scene(example, close, f"{example.case}, close-up", f"Around {example.place}, in the volume's own voxels. "),
    ]


def _around_breast(example: Shown) -> Grid:
    """The grid without the air far from the breast. More of it stays in z, which is where artifacts spread."""
    grid, mask = example.grid, breast_mask(next(iter(example.volumes.values())))
    for axis, margin_mm in enumerate((25, 8, 8)):
        filled = torch.nonzero(mask.any(dim=tuple({0, 1, 2} - {axis})))
        if len(filled):
            margin = math.ceil(margin_mm / grid.voxel_mm[axis])
            grid = grid.crop(axis, max(int(filled[0]) - margin, 0), min(int(filled[-1]) + 1 + margin, grid.shape[axis]))
    return grid


def _scene(example: Shown, grid: Grid, title: str, about: str) -> Scene:
    scale = Scale(display_window(next(iter(example.volumes.values()))), example.absolute)
    layers = [Layer(name, resample(volume, example.grid, grid), scale) for name, volume in example.volumes.items()]
    at = np.clip(np.floor(grid.index_of(example.grid.point_at(example.at)) + 0.5), 0, np.subtract(grid.shape, 1))
    return Scene(title, grid, layers, at.astype(int).tolist(), about, labelled=example.labelled, side_by_side=True)
