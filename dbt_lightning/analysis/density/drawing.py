"""Pictures of a label volume and of a map over it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from dbt_lightning.geometry import Grid
from dbt_lightning.physics.tissues import Tissue

_COLOURS = (
    "#000000",
    "#f0c75e",
    "#b5443c",
    "#7fc4e8",
    "#8e5bb5",
    "#ffffff",
    "#4f9d69",
    "#e58f9a",
    "#9a9a9a",
    "#3f6fb5",
)
_PANEL_INCHES = 4.2
_MARGIN_MM = 4.0


class Layer(NamedTuple):
    values: np.ndarray
    name: str
    style: Mapping[str, Any]
    """Arguments of `imshow`."""
    ticks: Sequence[str] = ()


def tissue_layer(labels: np.ndarray) -> Layer:
    shown = [tissue for tissue in Tissue if tissue <= Tissue.SKIN or (labels == tissue).any()]
    place = np.zeros(len(Tissue), np.uint8)
    place[shown] = range(len(shown))
    style = {"cmap": ListedColormap([_COLOURS[tissue] for tissue in shown]), "vmin": -0.5, "vmax": len(shown) - 0.5}
    names = [tissue.name.lower().replace("adipose", "fat").replace("_", " ") for tissue in shown]
    return Layer(place[labels], "tissue", style, names)


def draw_layers(layers: Sequence[Layer], breast: np.ndarray, grid: Grid, title: str) -> Figure:
    """A column for each layer, cut through the middle of the `breast` mask: in plane above, and in depth below."""
    spans = [np.flatnonzero(breast.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    z, y = (int(span[len(span) // 2]) for span in spans[:2])
    size = grid.size_mm
    limits = [
        (max(span[0] * mm - _MARGIN_MM, 0), min((span[-1] + 1) * mm + _MARGIN_MM, length))
        for span, mm, length in zip(spans, grid.voxel_mm, size, strict=True)
    ]
    upward = [0] if grid.shape[1] == 1 else [1, 0]
    heights = [float(np.clip(np.ptp(limits[axis]) / np.ptp(limits[2]), 0.15, 1.5)) for axis in upward]
    inches = max(_PANEL_INCHES, 7 / len(layers))
    figure = Figure(figsize=(len(layers) * (inches + 0.8), inches * sum(heights) + 2.2), dpi=110, layout="constrained")
    panels = figure.subplots(len(upward), len(layers), squeeze=False, height_ratios=heights)
    for layer, column in zip(layers, panels.T, strict=True):
        for axis, panel in zip(upward, column, strict=True):
            plane = layer.values[z] if axis == 1 else layer.values[:, y]
            extent = (0, size[2], 0, size[axis])
            image = panel.imshow(plane, origin="lower", extent=extent, interpolation="nearest", **layer.style)
            panel.set(xlim=limits[2], ylim=limits[axis], xlabel="x (mm)", ylabel=f"{'zy'[axis]} (mm)")
        bar = figure.colorbar(image, ax=column, location="bottom", label=layer.name, aspect=28, pad=0.02)
        if layer.ticks:
            bar.set_ticks(range(len(layer.ticks)), labels=layer.ticks, size=8)
    figure.suptitle(title, parse_math=False)
    return figure
