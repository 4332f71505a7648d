"""The slice viewer's controls, and its volumes, cropped and averaged to fit in a few megabytes."""

import base64
import json
import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.analysis.comparison.results import Example
from dbt_lightning.analysis.measures.regions import breast_mask, sample
from dbt_lightning.analysis.report.page import Html, tag
from dbt_lightning.analysis.report.pictures import display_window, middle_of_breast
from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import resample

MOST_VOXELS = 2_600_000
"""In all scenes together. At a byte each, in base64, that is 3.5 MB before compression."""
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
    return Shown(example.case, grid, volumes, example.label is not None, absolute, at, place)


def viewer(examples: Sequence[Shown]) -> Html:
    scenes = [scene for example in examples for scene in _scenes(example, MOST_VOXELS / len(examples))]
    data = json.dumps(scenes, allow_nan=False).replace("<", "\\u003c")

    def slider(name: str, text: str, limits: str = "") -> str:
        return f'<label>{text} <input type="range" id="{name}" {limits}>{"" if limits else "<output></output>"}</label>'

    controls = Html(
        '<div class="controls"><label>Case <select id="scene"></select></label>'
        f"{slider('z', 'Slice, z')}{slider('y', 'y')}{slider('x', 'x')}</div>"
        '<div class="controls">'
        + slider("level", "Level", 'min="-1.5" max="1.5" step="0.02"')
        + slider("width", "Width", 'min="-2" max="4" step="0.05"')
        + '<label><input type="checkbox" id="errors"> Error maps</label><span id="window" class="muted"></span></div>'
        '<div id="panels"></div><p id="about" class="muted"></p>'
    )
    return tag("div", controls, tag("script", Html(data), type="application/json", id="scenes"), id="viewer", hidden="")


def _scenes(example: Shown, budget: float) -> list[dict[str, object]]:
    """The whole breast and, if that had to be averaged, a close-up in the volume's own voxels."""
    grid, each = example.grid, budget / len(example.volumes)
    whole = _around_breast(example) if example.labelled else grid
    if whole.voxels <= each:
        return [_scene(example, whole, example.case, "")]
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
        _scene(example, coarse, example.case, averaged),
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


def _scene(example: Shown, grid: Grid, title: str, about: str) -> dict[str, object]:
    black, white = display_window(next(iter(example.volumes.values())))
    # Most of a byte's values go to soft tissue. The rest reach down to air and up to calcifications.
    width = white - black
    lowest, below, above = min(black - width, 0) - width / 2, black - width / 4, white + width / 4
    levels = np.r_[
        np.linspace(lowest, below, 56, endpoint=False),
        np.linspace(below, above, 169),
        above + np.geomspace(width / 50, 20 * width, 31),
    ]
    edges = (levels[1:] + levels[:-1]) / 2
    volumes = []
    for name, volume in example.volumes.items():
        codes = np.searchsorted(edges, resample(volume, example.grid, grid).numpy()).astype(np.uint8)
        volumes.append({"name": name, "data": base64.b64encode(zlib.compress(codes.tobytes())).decode()})
    at = np.clip(np.floor(grid.index_of(example.grid.point_at(example.at)) + 0.5), 0, np.subtract(grid.shape, 1))
    return {
        "title": title,
        "about": about + ("Click a picture to move the other planes through that point." if grid.shape[1] > 1 else ""),
        "shape": grid.shape,
        "voxel_mm": grid.voxel_mm,
        "low_mm": grid.low_mm.tolist(),
        "at": at.astype(int).tolist(),
        "window": [black, white],
        "unit": " /mm" if example.absolute else "",
        "levels": levels.tolist(),
        "labelled": example.labelled,
        "volumes": volumes,
    }
