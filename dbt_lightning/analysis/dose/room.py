"""Setting a labelled breast in a scanner, with its paddle, its support and the body."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dbt_lightning._warnings import warn
from dbt_lightning.analysis.dose.exposure import KERMA_DEPTH_MM
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.physics.materials import PET, PMMA, Material
from dbt_lightning.physics.transport import Block, body

_PLATE_MARGIN_MM = 30.0
_LONE_SLICE_MM = 80.0


class Plates(NamedTuple):
    """The material and the thickness in mm of what compresses the breast."""

    paddle: tuple[Material, float] = (PET, 3.0)  # Teuwen et al. 2021, Figure 4
    support: tuple[Material, float] = (PMMA, 2.0)  # assumed, as in TG-195


@dataclass(frozen=True)
class Room:
    box: tuple[slice, ...]
    """The part of the labels that holds the breast."""
    grid: Grid
    """Where that part is."""
    blocks: list[Block]
    views: np.ndarray
    kerma_ray_mm: np.ndarray
    """From the central view's source to the point where the air kerma is stated."""
    thickness_mm: float | None
    """None if the breast is not compressed."""


def set_up(labels: np.ndarray, grid: Grid, geometry: Geometry, plates: Plates) -> Room:
    if geometry.parallel:
        raise InputError("Dose needs a point source, and this geometry has a parallel beam. Use geometry.beam=cone.")
    spans = [np.flatnonzero(labels.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    for axis, span in enumerate(spans):
        grid = grid.crop(axis, span[0], span[-1] + 1)
    if labels.shape[1] == 1:
        warn(
            f"One coronal slice is not a whole breast, so it is repeated over {_LONE_SLICE_MM:g} mm from the chest "
            "wall. For a breast's own dose, stack all its slices along y."
        )
        grid = Grid(grid.shape, (grid.voxel_mm[0], _LONE_SLICE_MM, grid.voxel_mm[2]), grid.center_mm)

    grid = _placed(grid, geometry)
    views = _fields(grid, geometry)
    central = int(np.abs(geometry.angles_deg).argmin())
    source, (bottom, front, left), (top, back, right) = views[central, 0], grid.low_mm, grid.high_mm
    z, _, x = grid.center_mm
    chest_wall = min(front, source[1])  # the body stays out of the beam's way to the breast
    blocks = [body((z, chest_wall, x))]
    if geometry.is_ct:
        target = np.array([geometry.volume_center_mm[0], source[1], geometry.volume_center_mm[2]])
    else:
        target, margin = np.array([top, front + KERMA_DEPTH_MM, x]), _PLATE_MARGIN_MM
        blocks += [
            Block(material, (low, chest_wall, left - margin), (low + mm, back + margin, right + margin))
            for (material, mm), low in ((plates.paddle, top), (plates.support, bottom - plates.support[1]))
            if mm
        ]
        if source[0] <= top + plates.paddle[1]:
            raise InputError(
                f"The source (z = {source[0]:.4g} mm) is not above the breast, whose top is at {top:.4g} mm. "
                "Check voxel_mm and the geometry."
            )
        # The kerma is stated at 0 degrees, even if no view is there.
        reach = np.hypot(*(source - target)[::2])
        source = source if abs(source[2] - x) < 0.1 * reach else np.array([top + reach, source[1], x])
    _warn_if_outside(views[central], grid)
    box = tuple(slice(span[0], span[-1] + 1) for span in spans)
    return Room(box, grid, blocks, views, target - source, None if geometry.is_ct else float(grid.size_mm[0]))


def _placed(breast: Grid, geometry: Geometry) -> Grid:
    """A breast in the scanner's volume stays. Any other goes on the support or the axis, against the chest wall."""
    field = geometry.grid
    slack = np.maximum(field.voxel_mm, breast.voxel_mm) / 2 + 1e-6
    within = (breast.low_mm > field.low_mm - slack) & (breast.high_mm < field.high_mm + slack)
    center = np.array(breast.center_mm)
    if not (within[::2] if geometry.is_2d else within).all():
        center = np.where((not geometry.is_ct, True, False), field.low_mm + breast.size_mm / 2, field.center_mm)
    if geometry.is_2d:
        center[1] = geometry.volume_center_mm[1] + breast.size_mm[1] / 2
    return Grid(breast.shape, breast.voxel_mm, center)


def _fields(breast: Grid, geometry: Geometry) -> np.ndarray:
    """Each view's source and detector. A 2D geometry's one row grows into a half cone that covers every slice."""
    views = geometry.vectors_in_use().copy()
    views[:, 2:] *= np.array(geometry.detector_shape)[:, None]
    if geometry.is_2d:
        to_detector = np.linalg.norm(views[:, 1] - views[:, 0], axis=1)
        to_breast = np.linalg.norm((breast.center_mm - views[:, 0])[:, ::2], axis=1)
        nearest = np.maximum(to_breast - np.hypot(*breast.size_mm[::2]) / 2, to_breast / 4)
        views[:, 2, 1] = breast.size_mm[1] * np.max(to_detector / nearest)
        views[:, 1, 1] += views[:, 2, 1] / 2
    return views


def _warn_if_outside(view: np.ndarray, breast: Grid) -> None:
    source, center, down, across = view
    for offset in ((0, 0.45, 0), (0, -0.45, 0), (0, 0, 0.45), (0, 0, -0.45)):
        ray = breast.center_mm + offset * breast.size_mm - source
        place = np.linalg.lstsq(np.stack([down, across, -ray], axis=1), source - center, rcond=None)[0]
        if np.abs(place[:2]).max() > 0.5:
            warn("Part of the breast lies outside the beam, which lowers its mean dose. Check the geometry.")
            return
