"""Draws conventions.png and the scanner beside it: `python docs/images/conventions.py`."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Rectangle

from dbt_lightning.geometry import Scanner, draw_geometry

HERE = Path(__file__).parent


def arrow(panel: Axes, start: tuple, end: tuple, style: str = "->", colour: str = "0.15") -> None:
    panel.annotate("", end, start, arrowprops={"arrowstyle": style, "color": colour, "shrinkA": 0, "shrinkB": 0})


def conventions() -> Figure:
    """Distances are exaggerated so that each can be labelled. Positions come from a real `Scanner`."""
    sizes = {"detector_shape": (9, 12), "pixel_mm": (10, 10), "volume_shape": (3, 7, 8), "voxel_mm": (10, 10, 10)}
    geometry = Scanner(source_to_detector_mm=150, pivot_mm=32, gap_mm=14, views=5, **sizes).build()
    source, low, size = geometry.source_mm, geometry.grid.low_mm, geometry.grid.size_mm
    figure = Figure(figsize=(10, 5), layout="constrained")
    front, side = figure.subplots(1, 2, width_ratios=(250, 170))
    for panel, axis, ends, name in ((front, 2, (-60, 60), "col"), (side, 1, (0, 90), "row")):
        panel.add_patch(Rectangle((low[axis], low[0]), size[axis], size[0], color="0.85"))
        panel.add_patch(Rectangle((low[axis], low[0]), 10, 10, color="tab:orange"))
        panel.plot(ends, (0, 0), color="tab:blue", linewidth=4, solid_capstyle="butt")
        panel.plot(source[:, axis], source[:, 0], "o", color="0.15")
        panel.plot((ends[0], 0, ends[1]), (0, 150, 0), color="tab:blue", linewidth=0.6)
        arrow(panel, (ends[0], -7), (ends[0] + 25, -7), colour="tab:blue")
        panel.text(ends[0] + 28, -7, f"{name} 0, 1, 2, … on the detector", color="tab:blue", va="center")
        corner = ends[1] + 15
        arrow(panel, (corner, 110), (corner, 135))
        arrow(panel, (corner, 110), (corner + 25, 110))
        panel.text(corner, 138, "z", ha="center")
        panel.text(corner + 27, 110, "zyx"[axis], va="center")
        panel.set(aspect="equal", ylim=(-15, 168))
        panel.axis("off")
    front.set(xlim=(-125, 125), title="In the plane of the sweep")
    front.plot((0, 0, source[-1, 2]), (150, 32, source[-1, 0]), "--", color="0.4", linewidth=0.8)
    front.plot(0, 32, "+", color="0.15", markersize=12)
    front.text(4, 27, "axis")
    front.add_patch(Arc((0, 32), 170, 170, theta1=70, theta2=90))
    front.text(1.5, 106, "+20°", fontsize=9)
    front.text(source[0, 2] - 5, source[0, 0], "view 0", ha="right", va="center")
    front.text(0, 156, "source at 0°", ha="center")
    for x, height, name in ((-100, 150, "source_to_detector_mm"), (70, 14, "gap_mm"), (112, 32, "pivot_mm")):
        arrow(front, (x, 0), (x, height), "<->")
        if x < 0:
            front.text(x - 3, height / 2, name, rotation=90, ha="right", va="center", family="monospace")
        else:
            front.text(x, height + 3, name, ha="center", family="monospace")
    front.hlines((0, 14, 32, 150), (-100, 40, 22, -100), (112, 70, 112, 0), color="0.6", linewidth=0.5, zorder=1)
    side.set(xlim=(-30, 140), title="From the chest wall to the nipple")
    side.plot(np.zeros(2), (0, 160), color="0.4", linewidth=0.8)
    side.text(-4, 85, "chest wall, y = 0", rotation=90, ha="right", va="center")
    side.text(12, 17, "voxel (0, 0, 0)", color="tab:orange")
    side.text(12, 34, "volume")
    side.text(93, 0, "z = 0", va="center")
    return figure


if __name__ == "__main__":
    conventions().savefig(HERE / "conventions.png", dpi=100)
    sizes = {"detector_shape": (1664, 2048), "pixel_mm": (0.14, 0.14)}
    scanner = Scanner(source_to_detector_mm=660, pivot_mm=40, gap_mm=22, angles_deg=[-15, -7.4, 0.1, 7.6, 15], **sizes)
    draw_geometry(scanner.build()).savefig(HERE / "scanner.png", dpi=80)
