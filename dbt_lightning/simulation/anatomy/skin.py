"""Skin that varies in thickness, with a thicker areola, and with pores: pits in the dermis that hold fat."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dbt_lightning._threads import hot_loop, inlined, run_tasks
from dbt_lightning.physics.tissues import Tissue
from dbt_lightning.simulation.anatomy.cells import f32, located, noise, random_frame
from dbt_lightning.simulation.anatomy.parenchyma import Axes
from dbt_lightning.simulation.anatomy.trees import draw_capsules
from dbt_lightning.simulation.outline import FAR_OUTSIDE, Outline, depth_under_surface, share_under

_THICKEST = 2.2  # times the usual thickness


class Skin(NamedTuple):
    thickness_mm: float
    pressed: float
    """The share of that thickness which is left against a plate."""
    variation: float
    pore_depth: float
    """As a share of the thickness."""
    areola_mm: float
    nipple_mm: float
    """The radii of both."""
    frames: np.ndarray
    """(2, 3, 4): affine maps from mm to the lattices of the variation and of the pores."""

    @classmethod
    def random(cls, thickness_mm: float, length_mm: float, rng: np.random.Generator) -> "Skin":
        """For a breast of this size."""
        frames = [random_frame(rng.uniform(*cell_mm), rng) for cell_mm in ((12, 35), (0.6, 1.1))]
        skin_mm, pressed = rng.triangular(0.6, 1.5, 2.3), min(rng.uniform(0.1, 4), 1.0)
        variation, pore_depth, areola_mm = rng.uniform((0.1, 0.3, 8), (0.4, 0.8, 20))
        nipple_mm = min(rng.uniform(2.5, 5), 0.25 * thickness_mm, 0.06 * length_mm)
        return cls(skin_mm, pressed, variation, pore_depth, areola_mm, nipple_mm, np.stack(frames))

    def cover(self, outline: Outline, axes: Axes, voxel_mm: Sequence[float], value: float, volume: np.ndarray) -> None:
        """Cut the outline from a volume of tissue, and cover it with skin of this value, in place."""
        work = partial(_cover, axes, *outline.tables(*axes), self, outline.tip_mm, float(value), *voxel_mm, volume)
        run_tasks(work, volume.shape[0] * volume.shape[1])

    def wrap(
        self, outline: Outline, axes: Axes, voxel_mm: Sequence[float], values: np.ndarray, volume: np.ndarray
    ) -> None:
        """`cover` the volume and add the nipple. `values` has each `Tissue`'s."""
        self.cover(outline, axes, voxel_mm, values[Tissue.SKIN], volume)
        base, end = (outline.tip_mm - (0, share * self.nipple_mm, 0) for share in (0.4, 0.1))
        nipple = np.array([[*base, *end, self.nipple_mm, 0.9 * self.nipple_mm, Tissue.SKIN]])
        draw_capsules(axes, nipple, values, *voxel_mm, volume)


@inlined
def _relative_thickness(skin: Skin, tip: np.ndarray, z: float, y: float, x: float) -> float:
    cell, a, b, c = located(skin.frames[0], f32(z), f32(y), f32(x))
    from_tip2 = ((z - tip[0]) ** 2 + (y - tip[1]) ** 2 + (x - tip[2]) ** 2) / skin.areola_mm**2
    smooth = 1 + skin.variation * noise(cell, a, b, c, 0) + 0.7 * max(1 - from_tip2, 0.0) ** 2
    cell, a, b, c = located(skin.frames[1], f32(z), f32(y), f32(x))
    return float(smooth * (1 - skin.pore_depth * min(max(3 * noise(cell, a, b, c, 0) - 1.2, 0.0), 1.0)))


@hot_loop
def _cover(
    axes: Axes, plane: np.ndarray, to_plate: np.ndarray, profile: np.ndarray, skin: Skin, tip: np.ndarray, value: float,
    height_mm: float, width_mm: float, out: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    along_z, along_y, along_x = axes
    deep_mm = _THICKEST * skin.thickness_mm + max(height_mm, width_mm) / 2
    for line in range(start, stop):
        i, j = divmod(line, len(along_y))
        z, plate_mm = along_z[i], to_plate[i, j]
        for k in range(len(along_x)):
            if plane[j, k, 0] >= FAR_OUTSIDE:
                out[i, j, k] = 0
                continue
            free_mm, extent_mm = depth_under_surface(plane, profile, z, j, k, height_mm, width_mm)
            if min(free_mm, plate_mm) > deep_mm:
                continue
            filled, beneath = min(share_under(free_mm, extent_mm), share_under(plate_mm, height_mm)), 0.0
            if filled > 0:
                mm = skin.thickness_mm * _relative_thickness(skin, tip, z, along_y[j], along_x[k])
                beneath = min(
                    share_under(free_mm - mm, extent_mm), share_under(plate_mm - skin.pressed * mm, height_mm)
                )
            out[i, j, k] = (filled - beneath) * value + beneath * out[i, j, k]
