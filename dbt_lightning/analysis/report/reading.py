"""Pictures to read a volume by: a synthetic 2D mammogram, and a page that scrolls through the slices."""

import base64
import io
import math
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from dbt_lightning.analysis.measures.regions import sample, tissue_level
from dbt_lightning.analysis.report.page import Html, asset, html_page, tag
from dbt_lightning.analysis.report.pictures import display_window
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.projector import Projector

MOST_PIXELS = 120_000_000
"""In a page's slices together, which makes up to about 30 MB. A larger volume is averaged in plane."""
_MARGIN_MM = 5.0
_FULL_DOUBT_PER_MM = 0.02  # about two thirds of the step from fat to gland
_EQUALISED = 0.85  # the share of the fat's attenuation that is taken off, so that the thin rim shows with the rest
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
    image, path = torch.zeros(2, *view.detector_shape, dtype=torch.float32)
    for start in range(0, grid.shape[0], 8):  # in slabs, to hold no second volume
        slab = volume[start : start + 8].contiguous()
        project = Projector(view.with_grid(grid.crop(0, start, start + len(slab))))
        if absolute:
            path += project(slab.clamp(0, fat))[0]
            slab = slab + _SPECK_GAIN * (slab - 2 * tissue).clamp_(min=0)
        image += project(slab)[0]
    image -= _EQUALISED * path
    inside = sample(image[path > 0.3 * path.max()] if absolute and path.max() > 0 else image)
    black, white = np.percentile(inside, [0.5, 99.8]).tolist()
    black = 0.3 * black if absolute else black
    return ((image - black) / (1.15 * (white - black) or 1)).clamp_(0, 1)


def encoded(image: Tensor, kind: str) -> bytes:
    """Values (y, x) from 0 to 1 as a PNG or a JPEG, with y upward as in every picture here."""
    buffer = io.BytesIO()
    grey = image.mul(255).round_().clamp_(0, 255).to(torch.uint8).flip(0).numpy()
    Image.fromarray(grey).save(buffer, kind, **{"quality": 90} if kind == "jpeg" else {})
    return buffer.getvalue()


def slices_page(
    title: str,
    volume: Tensor,
    grid: Grid,
    mammogram: Tensor | None,
    notes: Sequence[str],
    uncertainty: Tensor | None = None,
    classical: Tensor | None = None,
) -> Html:
    """`uncertainty` can be laid over the slices, and `classical` is another method's volume to flip to."""
    factor = math.ceil(math.sqrt(grid.voxels / MOST_PIXELS))

    def picture(image: Tensor, label: str, **more: object) -> Html:
        source = f"data:image/jpeg;base64,{base64.b64encode(encoded(image, 'jpeg')).decode()}"
        shape = f"aspect-ratio: {image.shape[1] * grid.voxel_mm[2]:.4g} / {image.shape[0] * grid.voxel_mm[1]:.4g}"
        return tag("img", src=source, alt=label, style=shape, **more)

    def window(values: Tensor) -> tuple[float, float]:
        low, high = display_window(values)
        return low, high + 0.25 * (high - low)  # room for a calcification to outshine the gland

    def stack(name: str, values: Tensor, low: float = 0, high: float = 1, by: int = factor, of: str = "") -> Html:
        def one(number: int, plane: Tensor, z: float) -> Html:
            plane = functional.avg_pool2d(plane[None], by, ceil_mode=True)[0] if by > 1 else plane
            return picture(
                (plane - low).div_(high - low),
                f"Slice {number} of {len(volume)}{of}, {z - grid.low_mm[0]:.1f} mm above the lowest face "
                f"(z = {z:.1f} mm)",
                **({} if name == "stack" and number == len(volume) // 2 + 1 else {"hidden": ""}),
            )

        return tag("div", *map(one, range(1, len(values) + 1), values, grid.axis_mm(0)), id=name)

    black, white = window(volume)
    layers = [stack("stack", volume, black, white)]
    switches = {"depth": "View in depth"}
    about = (
        "Scroll over the picture, or press the arrow keys, to move through the slices. Drag to pan, and click to move "
        f"the view in depth. x runs across and y upward, over {grid.size_mm[2]:.0f} × {grid.size_mm[1]:.0f} mm. "
        f"Black is {black:.3g} and white {white:.3g}. The pictures are compressed, so measure in the volume file."
    )
    about += f" They are averaged over {factor} × {factor} voxels." * (factor > 1)
    if classical is not None:
        layers.append(stack("classical", classical, *window(classical), of=" by FBP"))
        switches["classical"] = "FBP, which learns nothing (key C)"
    if uncertainty is not None:
        layers.append(stack("doubts", uncertainty, 0, _FULL_DOUBT_PER_MM, max(round(0.4 / grid.voxel_mm[2]), factor)))
        switches["doubt"] = "Uncertainty"
        about += f" The uncertainty is fully orange at a standard deviation of {_FULL_DOUBT_PER_MM}/mm."
    if mammogram is not None:
        layers.append(picture(mammogram, "Synthetic 2D mammogram", id="flat", hidden=""))
        switches["flat"] = "Synthetic 2D"
    controls = Html(
        f'<label>Slice <input type="range" id="slice" min="0" max="{len(volume) - 1}" value="{len(volume) // 2}">'
        '</label><label>Zoom <input type="range" id="zoom" min="0" max="3" step="0.1" value="0"></label>'
        '<label>Brightness <input type="range" id="brightness" min="-1" max="1" step="0.02" value="0"></label>'
        '<label>Contrast <input type="range" id="contrast" min="-1" max="2" step="0.02" value="0"></label>'
        + "".join(f'<label><input type="checkbox" id="show-{key}"> {text}</label>' for key, text in switches.items())
    )
    marks = (tag("div", id=name, hidden="") for name in ("overlay", "cut"))
    viewer = [
        tag("div", controls, class_="controls"),
        tag("p", "", id="place"),
        tag("div", tag("div", *layers, *marks, id="frame"), id="light-box"),
        tag("canvas", id="depth", hidden="", style=f"aspect-ratio: {grid.size_mm[2]:.4g} / {grid.size_mm[0]:.4g}"),
        tag("p", about, class_="muted"),
    ]
    return html_page(title, {"Slices": viewer}, notes=notes, script=asset("slices.js"))
