"""The outline that a breast takes between the plates, and the deformation that leads there."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.simulation.anatomy.skin import Skin
from dbt_lightning.simulation.compression.source import UncompressedBreast
from dbt_lightning.simulation.compression.transport import Columns, Warp
from dbt_lightning.simulation.outline import Outline
from dbt_lightning.simulation.paddle import paddle_slope, require_room

_ASPECTS = 0.75, 1.2  # of length over half width, in most patients
_STEP_MM = 1.5  # between the nodes of the deformation


class Pressing(NamedTuple):
    """A breast on a support at z = 0, with the middle of its chest wall at y = x = 0."""

    outline: Outline
    skin: Skin
    to_source: Warp
    """From mm in the compressed breast to fractional indices into the source's arrays."""
    forward: Warp
    turn: np.ndarray
    """(3, 3): turns the source about y, so that the plates press along z."""
    swelling: float
    """How much larger the tissue under the skin becomes, since it makes up for what the new skin lacks of the old."""

    @classmethod
    def of(
        cls, source: UncompressedBreast, thickness_mm: float, gantry_deg: float, tilt_deg: float, skin: Skin
    ) -> "Pressing":
        sin, cos = math.sin(math.radians(gantry_deg)), math.cos(math.radians(gantry_deg))
        turn = np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])
        hanging = Columns.of(*_turned(source, turn))
        free_mm = float(hanging.heights.max())
        if not 10 <= thickness_mm <= min(free_mm + 4, 110):  # as far as the model of scatter was fitted
            raise InputError(
                f"This breast is {free_mm + 4:.0f} mm thick as it hangs, so it can be compressed to between 10 and "
                f"{min(free_mm + 4, 110):.0f} mm, and not to {thickness_mm:g}."
            )
        # Squeezed tissue escapes mostly to the sides, since the chest wall holds it.
        length_mm = source.grid.size_mm[1] * (free_mm / thickness_mm) ** 0.25
        outline = _outline(source.volume_mm3, thickness_mm, length_mm, paddle_slope(tilt_deg))
        box = outline.box(_STEP_MM)
        under_skin = np.ones(box.shape, np.float32)
        skin.cover(outline, box.axes_mm, box.voxel_mm[::2], 0.0, under_skin)
        pressed = Columns.of(under_skin, box)
        back = Warp.between(pressed, hanging)
        indices = source.grid.index_of(back.images @ turn + source.grid.center_mm).astype(np.float32)
        swelling = under_skin.sum() * math.prod(box.voxel_mm) / (source.interior.mean() * source.grid.size_mm.prod())
        return cls(outline, skin, replace(back, images=indices), Warp.between(hanging, pressed), turn, float(swelling))

    def moved(self, source: UncompressedBreast, indices: np.ndarray) -> np.ndarray:
        """Where voxels (..., 3) of the source go, in mm."""
        return self.forward((source.grid.point_at(indices) - source.grid.center_mm) @ self.turn.T)


def _turned(source: UncompressedBreast, turn: np.ndarray) -> tuple[np.ndarray, Grid]:
    """The tissue under the skin, turned about its grid's centre, which becomes the origin."""
    old, size_mm = source.shape_grid, np.abs(turn) @ source.grid.size_mm
    shape = np.ceil(size_mm / _STEP_MM)
    new = Grid(shape, size_mm / shape)
    matrix = turn.T * new.voxel_mm / np.array(old.voxel_mm)[:, None]
    offset = old.index_of(turn.T @ new.point_at((0, 0, 0)) + old.center_mm)
    return scipy.ndimage.affine_transform(
        source.interior, matrix, offset, new.shape, order=1, mode="grid-constant"
    ), new


def _outline(volume_mm3: float, thickness_mm: float, length_mm: float, droop: float) -> Outline:
    """The mean shape of patients' breasts at this thickness (fitted to Pinto et al. 2022), with the given volume.

    It is as long as it is asked to be, as far as patients' proportions allow.
    """
    half_width_mm = 2 * volume_mm3 / (math.pi * thickness_mm * length_mm)
    for _ in range(6):
        aspect = length_mm / half_width_mm
        spread = math.sqrt(float(np.clip(aspect, *_ASPECTS)) / aspect)
        length_mm, half_width_mm = length_mm * spread, half_width_mm / spread
        require_room(droop * length_mm, thickness_mm)
        outline = Outline(
            center_mm=(thickness_mm / 2, 0.0, 0.0),
            radii_mm=(thickness_mm / 2, length_mm, half_width_mm),
            squareness=1.45 + 0.0053 * thickness_mm,
            lean=0.0,
            ripples=(0.0,) * 4,
            rim=min(thickness_mm / length_mm, 0.9),
            rim_power=2.2,
            widest=0.011 * (55 - thickness_mm),
            tilt=(-0.2 - droop * length_mm / thickness_mm, 0.0),
            press=0.35,
            side_rim=0.8,
            droop=droop,
        )
        box = outline.box(1)
        sample = box.divided_into((40, 48, 80))
        half_width_mm *= volume_mm3 / (outline.contains(*np.ix_(*sample.axes_mm)).mean() * box.size_mm.prod())
    return outline
