"""The same lesions side by side, as several methods show them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from torch import Tensor

from dbt_lightning.analysis.report.page import plain
from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import resample

MOST_COLUMNS = 8
_INCHES = 1.3
_MARKER = "#ffd84a"


class Crop(NamedTuple):
    pixels: np.ndarray
    side_mm: float
    radius_mm: float
    """Of the rings that mark the lesion."""
    marks_mm: Sequence[Sequence[float]] = ((0.0, 0.0),)
    """Their centres (y, x), from the crop's."""
    remark: str = ""


def square(plane: Tensor, pixel_mm: Sequence[float], at: Sequence[float], side_mm: float, pixels: int) -> np.ndarray:
    """The square of a plane (y, x) around a fractional index. Beyond the plane its edge repeats."""
    reach = [math.ceil(side_mm / 2 / size) + 1 for size in pixel_mm]
    rows, cols = ((torch.arange(-n, n + 1) + round(at[a])).clamp(0, plane.shape[a] - 1) for a, n in enumerate(reach))
    middle = [(index - round(index)) * size for index, size in zip(at, pixel_mm, strict=True)]
    wanted = Grid((1, pixels, pixels), (1, side_mm / pixels, side_mm / pixels), (0, *middle))
    return resample(plane[rows][:, cols][None], Grid((1, len(rows), len(cols)), (1, *pixel_mm)), wanted)[0].numpy()


def spread(order: Sequence[int]) -> list[int]:
    """As many as fit across a page, evenly from the first to the last."""
    return [order[n] for n in np.linspace(0, len(order) - 1, min(len(order), MOST_COLUMNS)).round().astype(int)]


def crops_figure(rows: Mapping[str, Sequence[Crop]], titles: Sequence[str], *, one_scale: bool = False) -> Figure:
    """Each crop is shown about its own median. A row has one window width, or with `one_scale` a column has."""
    figure = Figure(figsize=(_INCHES * len(titles) + 1.6, _INCHES * len(rows) + 0.3), dpi=110, layout="compressed")
    panels = figure.subplots(len(rows), len(titles), squeeze=False)
    contrasts = np.full(panels.shape, np.nan)
    for row, crops in enumerate(rows.values()):
        contrasts[row, : len(crops)] = [np.percentile(c.pixels, 99.9) - np.median(c.pixels) for c in crops]
    # The median keeps one crop with a strong edge from flattening its whole row.
    whites = np.nanmax(contrasts, 0, keepdims=True) if one_scale else 1.3 * np.nanmedian(contrasts, 1, keepdims=True)
    whites = np.broadcast_to(whites, panels.shape)
    for panel in panels.flat:
        panel.set(xticks=[], yticks=[], frame_on=False)
    for panel, title in zip(panels[0], titles, strict=True):
        panel.set_title(title, size=9)
    outlined = {"size": 8, "path_effects": [withStroke(linewidth=2, foreground="black")]}
    for row, (name, crops) in enumerate(rows.items()):
        panels[row, 0].set_ylabel(plain(name, 18), rotation=0, ha="right", va="center", size=9)
        for panel, crop, white in zip(panels[row], crops, whites[row], strict=False):
            half, white = crop.side_mm / 2, white or 1.0
            pixels, extent = crop.pixels - np.median(crop.pixels), (-half, half, -half, half)
            panel.imshow(pixels, cmap="gray", vmin=-0.7 * white, vmax=white, origin="lower", extent=extent)
            for y, x in crop.marks_mm:
                panel.add_patch(Circle((x, y), crop.radius_mm, fill=False, color=_MARKER, linewidth=0.6, alpha=0.8))
            bar = max(mm for mm in (0.1, 0.5, 1, 2, 5, 10, 20) if mm <= max(0.6 * half, 0.1))
            panel.plot([0.92 * half - bar, 0.92 * half], [-0.92 * half] * 2, color="white", scalex=False, scaley=False)
            panel.annotate(f"{bar:g} mm", (0.92 * half, -0.85 * half), ha="right", color="white", **outlined)
            panel.annotate(crop.remark, (-0.94 * half, 0.94 * half), va="top", color=_MARKER, **outlined)
    return figure
