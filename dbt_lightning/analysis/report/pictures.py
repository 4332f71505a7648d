"""Slices of volumes, side by side and at true proportions."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from dbt_lightning.analysis.measures.regions import breast_mask, sample
from dbt_lightning.analysis.report.page import plain
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid

_PANEL_INCHES = 3.2
_MOST_COLUMNS = 5
_ERROR = "its error"
_ENOUGH_VOXELS = 2**23  # to find the tissue's middle and its range of values


def _thinned(volume: Tensor) -> tuple[Tensor, int]:
    """Every so many rows and columns of a large volume, and that stride."""
    stride = math.ceil(math.sqrt(volume.numel() / _ENOUGH_VOXELS)) if volume.ndim > 2 else 1
    return volume[..., ::stride, ::stride] if stride > 1 else volume, stride


def display_window(volume: Tensor) -> tuple[float, float]:
    """Black and white, such that fat is dark grey and gland light grey. Calcifications and implants saturate."""
    values = sample(volume)
    if not len(values) or values.min() == values.max():
        level = float(values[0]) if len(values) else 0.0
        return level - 0.5, level + 0.5
    if values.min() < -0.2 * values.max() or np.percentile(values, 1) < -0.2 * np.percentile(values, 99):
        low, high = np.percentile(values, [0.5, 99.8])  # filtered backprojection: air is not the darkest
    else:
        tissue = sample((few := _thinned(volume)[0])[breast_mask(few)])
        tissue = tissue if len(tissue) else values
        if 0 < 2.5 * (middle := np.median(tissue)) < np.percentile(tissue, 99.5):  # an implant would flatten the rest
            tissue = tissue[tissue < 1.6 * middle]
        low, high = np.percentile(tissue, [15, 99.5])
        width = max(high - low, 0.2 * abs(high))
        low, high = low - 0.45 * width, high + 0.12 * width
    return (float(low), float(high)) if high > low else (float(values.min()), float(values.max()))


def middle_of_breast(volume: Tensor) -> tuple[int, int, int]:
    """The voxel at the tissue's centre of mass."""
    few, stride = _thinned(volume)
    mask, centre = breast_mask(few), []
    for axis, count in enumerate(mask.shape):
        weights = mask.count_nonzero(dim=[other for other in range(3) if other != axis]).cpu().numpy()
        places = np.arange(count) * (stride if axis else 1)
        centre.append(round(np.average(places, weights=weights)) if weights.any() else volume.shape[axis] // 2)
    return centre[0], centre[1], centre[2]


def slices_figure(
    volumes: Mapping[str, Tensor], grid: Grid, at: tuple[int, int, int] | None = None, *, with_error: bool = False
) -> Figure:
    """A column for each (z, y, x) volume: in plane above and in depth below, through the voxel `at`.

    All share the first volume's window, and `at` defaults to the middle of its tissue. A 2D problem has only depth.
    `with_error` adds a column of the last volume less the first.
    """
    tensors = {name: torch.as_tensor(volume).detach() for name, volume in volumes.items()}
    if not tensors or any(volume.shape != grid.shape for volume in tensors.values()):
        shapes = [tuple(volume.shape) for volume in tensors.values()]
        raise InputError(f"A picture needs volumes of the grid's shape, {grid.shape}, not {shapes}.")
    first = next(iter(tensors.values()))
    z, y, _ = at = at or middle_of_breast(first)
    if not all(0 <= index < count for index, count in zip(at, grid.shape, strict=True)):
        raise InputError(f"The voxel {at} lies outside the volume of shape {grid.shape}.")
    black, white = display_window(first)
    shades = dict.fromkeys(tensors, ("gray", black, white))
    if with_error:
        tensors[_ERROR] = list(tensors.values())[-1] - first
        shades[_ERROR] = "RdBu_r", (black - white) / 2, (white - black) / 2
    low, high, point = grid.low_mm, grid.high_mm, grid.point_at(at)

    down = [0] if grid.shape[1] == 1 else [1, 0]  # the axis that runs up each row of panels
    heights = [float(np.clip(grid.size_mm[axis] / grid.size_mm[2], 0.15, 2)) for axis in down]
    bands = -(-len(tensors) // _MOST_COLUMNS)
    columns = -(-len(tensors) // bands)
    inches = max(_PANEL_INCHES, 6.4 / columns / max(sum(heights), 1))
    size = (columns * inches + 1.5 + 0.8 * with_error, bands * (inches * sum(heights) + 0.3 * len(down) + 0.2) + 0.4)
    figure = Figure(figsize=size, dpi=110, layout="compressed")
    panels = figure.subplots(bands * len(down), columns, squeeze=False, height_ratios=heights * bands)
    for panel in panels.flat:
        panel.set_visible(False)
    images = {}
    for number, (name, volume) in enumerate(tensors.items()):
        band, column = divmod(number, columns)
        for row, axis in enumerate(down):
            panel = panels[band * len(down) + row, column]
            plane = (volume[z] if axis == 1 else volume[:, y]).float().cpu().numpy()
            extent = (low[2], high[2], low[axis], high[axis])
            colours, lowest, highest = shades[name]
            images[colours] = panel.imshow(plane, colours, vmin=lowest, vmax=highest, origin="lower", extent=extent)
            panel.set_visible(True)
            panel.tick_params(labelsize=8, length=2, labelleft=column == 0, labelbottom=axis == 0)
            if row == 0:
                panel.set_title(plain(name, 32), size=11)
            if axis == 0:
                panel.set_xlabel("x (mm)", size=9)
            if column == 0:
                where = f"\nat {'yz'[axis]} = {point[1 - axis]:.1f}" if len(down) > 1 else ""
                panel.set_ylabel(f"{'zy'[axis]} (mm){where}", size=9)
    for image in reversed(images.values()):
        figure.colorbar(image, ax=panels, aspect=30, pad=0.01).ax.tick_params(labelsize=8)
    return figure
