"""The picture of a scan that `dbt inspect` and notebooks show."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from dbt_lightning.geometry.drawing import draw_geometry_on

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

    from dbt_lightning.scan import Scan

_UNUSED = "#c8553d"


def draw_scan(scan: "Scan", recorded: "Scan | None" = None, shifts_mm: np.ndarray | None = None) -> "Figure":
    """Three views, their blank counts, a sinogram and the geometry. A corrected scan's blank is in `recorded`.

    `shifts_mm` (view, 3) adds a plot of the breast's motion.
    """
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    geometry, (rows, cols) = scan.geometry, scan.geometry.detector_shape
    step = max(rows, cols) // 1000 + 1

    def sampled(values: torch.Tensor | float) -> np.ma.MaskedArray:
        values = torch.as_tensor(values).detach().expand(geometry.projection_shape)[:, ::step, ::step]
        unused = False if scan.valid is None else ~scan.valid[:, ::step, ::step].cpu().numpy()
        return np.ma.array(values.float().cpu().numpy(), mask=unused)

    def show(panel: "Axes", image: np.ndarray, colours: str, **more: Any) -> "AxesImage":
        return panel.imshow(image, colormaps[colours].with_extremes(bad=_UNUSED), interpolation="nearest", **more)

    data, blank = sampled(scan.projections), (recorded or scan).blank_counts
    air = None if blank is None else sampled(blank)
    top = max(float(np.percentile(data.filled(0), 99.9)), 1e-6)
    # The margins are fixed, since a layout engine would take longer than the drawing.
    whole = Figure(figsize=(17, 7.5), dpi=100)
    figure, beside = whole.subfigures(1, 2, squeeze=False, width_ratios=(1.9, 1))[0]
    margins = {"left": 0.06, "right": 0.91, "bottom": 0.07, "top": 0.9, "wspace": 0.25, "hspace": 0.5}
    layout = "ABC;" + "abc;" * (air is not None) + ("SSS" if shifts_mm is None else "MSS")
    panels = figure.subplot_mosaic(layout, gridspec_kw=margins)
    if shifts_mm is not None:
        for axis, name in (2, "x"), (1, "y"):
            panels["M"].plot(shifts_mm[:, axis], ".-", label=name)
        panels["M"].set(title="motion of the breast", xlabel="view", ylabel="position (mm)")
        panels["M"].legend()
    frame = {"extent": (-0.5, cols - 0.5, rows - 0.5, -0.5), "aspect": geometry.pixel_mm[0] / geometry.pixel_mm[1]}
    across, down = "col", "row"
    if scan.positioning:
        x, y = np.sign(geometry.col_step_mm[0, 2]), np.sign(geometry.row_step_mm[0, 1])
        across = f"{scan.positioning.toward(x=-x)}  ←  col  →  {scan.positioning.toward(x=x)}"
        down = f"{scan.positioning.toward(y=y)}  ←  row  →  {scan.positioning.toward(y=-y)}"
    for name, view in zip("ABC", (0, geometry.views // 2, geometry.views - 1), strict=True):
        title = f"view {view}, at {round(geometry.angles_deg[view], 1) + 0.0:g}°"
        panels[name].set(xlabel=across, ylabel="line integral" if rows == 1 else down)
        panels[name].set_title(title, y=1)
        if rows == 1:
            panels[name].plot(np.arange(0, cols, step), data[view, 0], linewidth=0.8)
        else:
            show(panels[name], data[view], "gray", vmin=0, vmax=top, **frame)
        if air is not None:
            limits = {"vmin": 0.9 * air.min(), "vmax": 1.02 * air.max()}
            field = show(
                panels[name.lower()], air[view], "viridis", **frame | limits | ({"aspect": "auto"} if rows == 1 else {})
            )
            panels[name.lower()].set(xticks=[], yticks=[])
            panels[name.lower()].set_title("its air", y=1)
    if air is not None:
        figure.colorbar(field, cax=panels["c"].inset_axes((1.04, 0, 0.05, 1)), label="blank counts")
    row = int(data[geometry.views // 2].sum(axis=1).argmax())
    extent = (-0.5, cols - 0.5, geometry.views - 0.5, -0.5)
    image = show(panels["S"], data[:, row], "gray", vmin=0, vmax=top, aspect="auto", extent=extent)
    panels["S"].set(title=f"row {row * step} of every view", xlabel="col", ylabel="view")
    figure.colorbar(image, cax=panels["S"].inset_axes((1.012, 0, 0.014, 1)), label="line integral")
    draw_geometry_on(beside, geometry, left=0.11, right=0.97, bottom=0.13, top=0.86, wspace=0.35)
    notes = [f"A {scan.positioning}." * bool(scan.positioning), "Red pixels are not used." * (scan.valid is not None)]
    figure.suptitle(" ".join(notes).strip())
    return whole
