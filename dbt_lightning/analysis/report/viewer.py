"""The slice viewer, which every page that shows a volume embeds. voxels.js reads what this module packs.

A page stays one file. Its voxels follow the script, the first slice to show first, so that the viewer starts while
the browser is still reading the rest.
"""

import base64
import json
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from isal import isal_zlib
from torch import Tensor

from dbt_lightning._files import atomic_write
from dbt_lightning.analysis.report.page import Html, asset, tag
from dbt_lightning.geometry import Grid

SCRIPT = "".join(map(asset, ("voxels.js", "panes.js", "viewer.js")))
_TILE = 256
_LEVELS_IN_WINDOW = 1000  # at least, which for tissue keeps five decimals of 1/mm
_LARGEST_CODE = 2**29


class Scale(NamedTuple):
    """Layers of equal scales share their window."""

    window: tuple[float, float]
    absolute: bool = True
    """Whether the values are in 1/mm."""


class Layer(NamedTuple):
    name: str
    values: Tensor
    scale: Scale
    first: Sequence[int] = (0, 0, 0)
    """Where its first voxel lies in the scene's grid, of which it may fill only a part."""


@dataclass(frozen=True)
class Scene:
    """Volumes on one grid, to flip between or to see side by side."""

    title: str
    grid: Grid
    layers: Sequence[Layer]
    at: Sequence[int]
    """The voxel that is marked at first."""
    about: str = ""
    labelled: bool = False
    """Whether the first layer is the truth, against which the others have error maps."""
    side_by_side: bool = False
    uncertainty: Layer | None = None
    breast: Grid | None = None
    """The part that fills the screen at first, if not all."""

    @property
    def stored(self) -> list[Layer]:
        return [*self.layers, *filter(None, [self.uncertainty])]


def viewer(scenes: Sequence[Scene]) -> Html:
    """The controls. Their page needs `SCRIPT`, and gets its voxels from `write_page`."""
    described = json.dumps([_described(scene) for scene in scenes], allow_nan=False)
    return tag("div", Html(asset("viewer.html")), id="viewer", tabindex=0, data_scenes=described, data_tile=_TILE)


def write_page(path: Path, page: Html, scenes: Sequence[Scene]) -> None:
    head, closing, tail = page.rpartition("</body>")
    with atomic_write(path) as scratch, scratch.open("wb") as file:
        file.write(head.encode())
        file.writelines(_slices(scenes))
        file.write((closing + tail).encode())


def _described(scene: Scene) -> dict[str, object]:
    grid, fitted = scene.grid, scene.breast or scene.grid
    scales = list(dict.fromkeys(layer.scale for layer in scene.stored))
    layers = [
        {
            "name": layer.name.encode(errors="replace").decode(),
            "scale": scales.index(layer.scale),
            "first": layer.first,
            "shape": layer.values.shape,
            "decimals": _decimals(layer),
        }
        for layer in scene.stored
    ]
    return {
        "title": scene.title,
        "about": scene.about,
        "shape": grid.shape,
        "voxel": grid.voxel_mm,
        "low": grid.low_mm.tolist(),
        "at": scene.at,
        "fitted": {"centre": fitted.center_mm, "size": fitted.size_mm.tolist()},
        "scales": [scale._asdict() for scale in scales],
        "layers": layers[: len(scene.layers)],
        "uncertainty": layers[-1] if scene.uncertainty else None,
        "labelled": scene.labelled,
        "sideBySide": scene.side_by_side,
    }


def _decimals(layer: Layer) -> int:
    """How many the page keeps of each value. No value is clipped, however far it lies outside the window."""
    (black, white), largest = layer.scale.window, max(abs(float(end)) for end in layer.values.aminmax())
    wanted = math.ceil(math.log10(_LEVELS_IN_WINDOW / (white - black)))
    return min(wanted, math.floor(math.log10(_LARGEST_CODE / largest))) if largest else wanted


def _slices(scenes: Sequence[Scene]) -> Iterator[bytes]:
    """An element for each slice of each layer, which holds its tiles row by row."""

    def element(name: str, plane: Tensor, decimals: int) -> bytes:
        values = plane.numpy(force=True)
        corners = product(*(range(0, count, _TILE) for count in values.shape))
        tiles = (_packed(values[y : y + _TILE, x : x + _TILE], decimals) for y, x in corners)
        return b'<script type="text/plain" id="%b">%b</script>\n' % (name.encode(), b",".join(tiles))

    slices = []
    for s, scene in enumerate(scenes):
        for n, layer in enumerate(scene.stored):
            decimals = _decimals(layer)
            for z, plane in enumerate(layer.values):
                urgency = abs(z + layer.first[0] - scene.at[0]), s
                slices.append((urgency, f"slice-{s}-{n}-{z}", plane, decimals))
    slices.sort(key=lambda each: each[0])
    with ThreadPoolExecutor(torch.get_num_threads()) as threads:
        yield from threads.map(lambda each: element(*each[1:]), slices)


def _packed(tile: np.ndarray, decimals: int) -> bytes:
    """Whole numbers, as zigzag-coded differences, split into as many planes of bytes as they need, and deflated."""
    codes = np.rint(np.multiply(tile, 10.0**decimals, dtype=np.float64)).astype(np.int32).ravel()
    steps = np.diff(codes, prepend=np.int32(0))
    zigzag = ((steps << 1) ^ (steps >> 31)).view(np.uint32)
    planes = [(zigzag >> shift).astype(np.uint8) for shift in range(0, int(zigzag.max()).bit_length(), 8)]
    return base64.b64encode(isal_zlib.compress(b"".join(plane.tobytes() for plane in planes), 1))
