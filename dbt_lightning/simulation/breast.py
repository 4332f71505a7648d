"""Procedural breasts: an outline, skin, fat lobules with ligaments, gland from power-law noise, ducts and lesions."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import scipy

from dbt_lightning._threads import run_tasks
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.physics.tissues import Tissue, TissueTable, attenuation_per_mm
from dbt_lightning.scan import Lesion
from dbt_lightning.simulation.outline import Outline
from dbt_lightning.simulation.phantom import Phantom
from dbt_lightning.simulation.random_draws import log_uniform
from dbt_lightning.simulation.texture import CELLS, PERIOD, Texture, draw_tissues, draw_tubes, noise_tile

Recipe = Literal["lobular", "varied", "swirled", "oblique", "clinical"]
Split = Literal["train", "val", "test"]
Seed = int | Sequence[int]

_MOST_SPECKS = 500
_NO_SCORES = np.empty((0, 0, 0), np.float32)
_LABELS = np.arange(len(Tissue), dtype=np.float32)


def case_seed(split: Split, index: int) -> tuple[int, ...]:
    """The seed of a fixed case. No two splits share one, and none equals a plain integer seed."""
    return index, 0, ("train", "val", "test").index(split) + 1


class Pectoral(NamedTuple):
    """A wedge of muscle that leaves the chest wall at `start_x_mm`, and gains `slope` mm in y for each along x."""

    start_x_mm: float
    slope: float
    share_of_thickness: float

    def draw(self, outline: Outline, grid: Grid, values: np.ndarray, volume: np.ndarray) -> None:
        """It takes the place of fat and gland, and is rounded toward the plates."""
        heights = (grid.axis_mm(0) - outline.center_mm[0]) / (self.share_of_thickness * outline.radii_mm[0])
        y, front = grid.axis_mm(1)[:, None] - outline.center_mm[1], self.slope * (grid.axis_mm(2) - self.start_x_mm)
        for image, height in zip(volume, heights, strict=True):
            if abs(height) < 1:
                replaced = (image == values[Tissue.ADIPOSE]) | (image == values[Tissue.GLAND])
                image[replaced & (y < front * np.sqrt(1 - height**4))] = values[Tissue.OTHER]


class Breast(Phantom):
    pectoral: Pectoral | None = None

    def __init__(self, outline: Outline, texture: Texture, tubes: np.ndarray, table: TissueTable) -> None:
        self.outline, self.texture, self.tubes, self.table = outline, texture, tubes, table
        self.extent_y_mm = outline.center_mm[1], float(outline.tip_mm[1])

    def tissues(self, grid: Grid) -> np.ndarray:
        return self._drawn(grid, _LABELS, mixed=False).astype(np.uint8)

    def background(self, grid: Grid) -> np.ndarray:
        """A compressed breast's skin fills voxels in part.

        Whole voxels would cut it into terraces. A narrow arc sees their edges, though it misses the smooth surface,
        and a network learns to find the outline by them. An orbit sees the surface anyway.
        """
        return self._drawn(grid, attenuation_per_mm(self.table), mixed=self.thickness_mm is not None)

    def _drawn(self, grid: Grid, values: np.ndarray, mixed: bool) -> np.ndarray:
        volume = _draw(self.outline, self.texture, grid, values, mixed, _NO_SCORES)
        draw_tubes(tuple(grid.axis_mm(axis) for axis in range(3)), self.tubes, values, volume)
        if self.pectoral:
            self.pectoral.draw(self.outline, grid, values, volume)
        return volume


def _draw(
    outline: Outline, texture: Texture, grid: Grid, values: np.ndarray, mixed: bool, scores: np.ndarray
) -> np.ndarray:
    axes = tuple(grid.axis_mm(axis) for axis in range(3))
    volume = np.empty(grid.shape, np.float32)
    sizes = (float(grid.voxel_mm[0]), float(grid.voxel_mm[2])) if mixed else (0.0, 0.0)
    work = partial(draw_tissues, axes, *outline.tables(*axes), texture, noise_tile(), values, *sizes, volume, scores)
    run_tasks(work, grid.shape[0] * grid.shape[1])
    return volume


def random_breast(
    geometry: Geometry,
    seed: Seed,
    *,
    recipe: Recipe = "lobular",
    table: TissueTable | None = None,
    lesions: bool = True,
    gland_percent: tuple[float, float] | None = None,
    thickness_mm: float | None = None,
    axilla: int = 0,
) -> Breast:
    """A breast that fits the geometry's volume: compressed for DBT, and pendant for CT.

    A 2D geometry cuts it in a random coronal slice. `lobular` breasts have fat lobules, ligaments and ducts. `varied`
    ones draw their shape, skin, fat and density from wider ranges. `swirled` ones have long sheets of gland and no
    lobules, and stand in for breasts from another generator. `oblique` ones are lobular, and lie as in a mediolateral
    oblique view: they run off one side of the field, with the pectoral muscle in that corner. `clinical` ones have
    patients' sizes and outlines, as far as the volume holds them, and gland from fine strands to large masses.
    `gland_percent` replaces the recipe's range of gland, by volume, in the tissue under the skin, and `thickness_mm`
    its range of thickness. An `axilla` of -1 or 1 makes any recipe oblique, toward that side of x.
    """
    if recipe in ("oblique", "clinical") and geometry.is_ct:
        raise InputError(f"recipe={recipe} is a compressed breast, and this geometry is CT. Use recipe=lobular.")
    if (thickness_mm or axilla) and geometry.is_ct:
        raise InputError("A breast in CT is not compressed, so it has no thickness and no oblique view. Remove them.")
    rng = np.random.default_rng(seed)
    if recipe == "clinical" and not geometry.is_2d:
        size_mm = np.minimum(clinical_size_mm(rng), geometry.grid.size_mm * (1, 0.94, 0.92))
        outline = Outline.clinical(geometry.grid, [thickness_mm or float(size_mm[0]), *size_mm[1:].tolist()], rng)
    else:
        outline = Outline.random(geometry, rng)
        outline = outline.varied(rng, pendant=geometry.is_ct) if recipe in ("varied", "clinical") else outline
        outline = outline.with_thickness(thickness_mm) if thickness_mm else outline
    oblique = recipe == "oblique" or axilla != 0
    outline = outline.oblique(geometry.grid, rng, axilla) if oblique else outline
    return _filled(outline, geometry, recipe, rng, table, lesions, gland_percent, oblique=oblique)


def clinical_size_mm(rng: np.random.Generator) -> np.ndarray:
    """A compressed breast's thickness, length and width. Thick ones tend to be large."""
    thickness = (rng.uniform(20, 90) + rng.triangular(20, 45, 90)) / 2 if rng.random() < 0.5 else rng.uniform(20, 90)
    width = (120 + thickness) * rng.triangular(0.55, 0.95, 1.25)
    return np.array([thickness, width * rng.uniform(0.36, 0.66), width])


def clinical_breast(
    geometry: Geometry,
    rng: np.random.Generator,
    size_mm: Sequence[float] | np.ndarray,
    *,
    oblique: bool = False,
    table: TissueTable | None = None,
    lesions: bool = True,
    gland_percent: tuple[float, float] | None = None,
) -> Breast:
    """The `clinical` recipe at a given thickness, length and width."""
    outline = Outline.clinical(geometry.grid, np.asarray(size_mm).tolist(), rng)
    outline = outline.oblique(geometry.grid, rng) if oblique else outline
    return _filled(outline, geometry, "clinical", rng, table, lesions, gland_percent, oblique=oblique)


def _filled(
    outline: Outline,
    geometry: Geometry,
    recipe: Recipe,
    rng: np.random.Generator,
    table: TissueTable | None,
    lesions: bool,
    gland_percent: tuple[float, float] | None,
    *,
    oblique: bool,
) -> Breast:
    texture = _random_texture(outline, recipe, rng)
    texture = _varied(texture, rng) if recipe == "varied" else texture
    texture = _clinical(texture, outline, rng) if recipe == "clinical" else texture
    gland_share = rng.triangular(0.01, 0.15, 0.8) if recipe == "clinical" else rng.uniform(0.04, 0.65)
    gland_share = rng.uniform(*gland_percent) / 100 if gland_percent else gland_share
    texture = texture._replace(threshold=_threshold(outline, texture, gland_share))
    tubes = _random_tubes(outline, recipe, rng)
    breast = Breast(outline, texture, tubes, table or ("ct" if geometry.is_ct else "dbt"))
    breast.thickness_mm = None if geometry.is_ct else 2 * outline.radii_mm[0]
    if oblique:
        middle, width = geometry.volume_center_mm[2], geometry.grid.size_mm[2]
        axilla = np.sign(outline.center_mm[2] - middle)
        slope = np.tan(np.radians(rng.uniform(15, 30))) * min(outline.radii_mm[1] / (0.6 * width), 1)
        breast.pectoral = Pectoral(
            middle + axilla * width * rng.uniform(-0.2, 0.1), axilla * slope, rng.uniform(0.6, 0.9)
        )
        breast.extent_x_mm = (
            outline.center_mm[2] - 1.1 * outline.radii_mm[2],
            outline.center_mm[2] + 1.1 * outline.radii_mm[2],
        )
    return breast.with_lesions(_random_lesions(outline, geometry, rng) if lesions else ())


def _random_texture(outline: Outline, recipe: Recipe, rng: np.random.Generator) -> Texture:
    swirled = recipe == "swirled"
    # Compression flattens the tissue, and it is drawn out toward the nipple.
    stretch = np.array([rng.uniform(0.4, 1), rng.uniform(1, 1.9), 1])
    stretch = np.array([0.45, 1.4, 2.0]) * rng.uniform(0.8, 1.2, 3) if swirled else stretch

    def frame(sample_mm: float, shape: np.ndarray) -> np.ndarray:
        turn = scipy.spatial.transform.Rotation.from_quat(rng.standard_normal(4)).as_matrix()
        return np.column_stack([turn / (sample_mm * shape), rng.uniform(0, PERIOD, 3)])

    lobule_mm, coarse_mm = log_uniform(rng, 3.5, 13), log_uniform(rng, 1.1, 3.5)
    frames = [frame(rng.uniform(1.6, 3), np.ones(3)), frame(lobule_mm, stretch), frame(coarse_mm, stretch)]
    radii = np.array(outline.radii_mm)
    center = outline.center_mm + radii * (rng.uniform(-0.4, 0.4), rng.uniform(0.0, 0.6), rng.uniform(-0.25, 0.25))
    lobular = 0.0 if swirled else 1.0
    return Texture(
        frames=np.stack([*frames, frame(coarse_mm / 6.3, stretch)]),
        lobules=np.concatenate(
            [rng.uniform(0.15, 0.85, (CELLS,) * 3 + (3,)), rng.normal(size=(CELLS,) * 3 + (1,))], -1
        ),
        envelope=np.stack([center, radii * (rng.uniform(1.0, 3.0), rng.uniform(0.7, 1.8), rng.uniform(0.8, 2.0))]),
        warp=rng.uniform(3, 4.5) if swirled else rng.uniform(0.6, 1.8),
        coarse_weight=rng.uniform(0.4, 0.7) if swirled else log_uniform(rng, 0.12, 0.6),
        fine_weight=rng.uniform(0.03, 0.2),
        lobule_weight=lobular * log_uniform(rng, 0.06, 0.5),
        wall_weight=lobular * rng.uniform(0.2, 2.2),
        ligament_width=lobular * log_uniform(rng, 0.02, 0.2) / lobule_mm,
        skin_mm=(skin_mm := log_uniform(rng, 0.5, 2.2)),
        plate_skin_mm=skin_mm,
        fat_layer_mm=log_uniform(rng, 1.0, 9),
        threshold=np.inf,
    )


def _varied(texture: Texture, rng: np.random.Generator) -> Texture:
    return texture._replace(
        plate_skin_mm=texture.skin_mm * min(rng.uniform(0.1, 1.6), 1.0),
        fat_layer_mm=log_uniform(rng, 2.5, 16),
        coarse_weight=texture.coarse_weight * rng.uniform(1, 2.2),
        lobule_weight=texture.lobule_weight * rng.uniform(1, 2.2),
        wall_weight=texture.wall_weight * rng.uniform(1, 2.2),
        ligament_width=texture.ligament_width * rng.uniform(0.1, 1),
    )


def _clinical(texture: Texture, outline: Outline, rng: np.random.Generator) -> Texture:
    """From many small lobules with walls of gland between them, to a few large masses with none."""
    lobular, radii = rng.random() < 0.6, np.array(outline.radii_mm)
    frames = texture.frames.copy()
    frames[1, :, :3] /= log_uniform(rng, 0.9, 1.8)
    frames[2:, :, :3] /= log_uniform(rng, 0.8, 2.6) * np.exp(rng.normal(0, 0.2, 3))
    center = outline.center_mm + radii * (rng.normal(-0.05, 0.17), rng.uniform(0.1, 0.75), rng.normal(0, 0.17))
    reach = radii * (log_uniform(rng, 0.75, 3.0), rng.uniform(0.6, 1.8), rng.uniform(0.6, 2.0))
    skin_mm = rng.triangular(0.6, 1.5, 2.3)
    return texture._replace(
        frames=frames,
        envelope=np.stack([center, reach]),
        warp=rng.uniform(0.6, 3),
        coarse_weight=log_uniform(rng, 0.15, 1.0),
        fine_weight=log_uniform(rng, 0.03, 0.35),
        lobule_weight=texture.lobule_weight * rng.uniform(0.3, 2) * lobular,
        wall_weight=texture.wall_weight * rng.uniform(0.3, 2) * lobular,
        ligament_width=texture.ligament_width * rng.uniform(0, 1) * lobular,
        skin_mm=skin_mm,
        plate_skin_mm=skin_mm * min(rng.uniform(0.1, 4), 1.0),
        fat_layer_mm=min(log_uniform(rng, 1.5, 16), 0.8 * radii[0]),
    )


def _threshold(outline: Outline, texture: Texture, gland_share: float) -> float:
    """The score that this share of the tissue under the skin exceeds, from a coarse sample of the whole breast."""
    shape, size = (14, 16, 20), np.multiply(outline.radii_mm, (2, 1, 2))
    grid = Grid(shape, size / shape, np.add(outline.center_mm, (0, size[1] / 2, 0)))
    scores = np.full(shape, np.nan, np.float32)
    _draw(outline, texture, grid, _LABELS, False, scores)
    drawn = scores[~np.isnan(scores)]
    return float(np.quantile(drawn, 1 - gland_share)) if drawn.size else 0.0


def _random_tubes(outline: Outline, recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    tip, radii = outline.tip_mm, np.array(outline.radii_mm)
    nipple_mm = min(rng.uniform(2.5, 5), 0.5 * radii[0], 0.08 * radii[1])
    tubes = [
        [*(tip - (0, 1, 0)), *(tip - (0, rng.uniform(0, 1) * nipple_mm / 2, 0)), nipple_mm, Tissue.SKIN, Tissue.AIR]
    ]
    for number in range(rng.integers(6, 22) if recipe != "swirled" else 0):
        is_vessel = number % 5 == 4
        root = outline.center_mm + radii * (rng.uniform(-0.8, 0.8), rng.uniform(0, 0.4), rng.uniform(-0.8, 0.8))
        share = np.linspace(0, 1, 11)[:, None]
        wander = np.cumsum(rng.normal(0, 1.5 if is_vessel else 0.7, (11, 3)), axis=0) * share
        points = tip + (root - tip) * share ** np.array([1.3, 1, 1.3]) + wander
        widths = rng.uniform(0.4, 0.9) * np.linspace(1, 1 if is_vessel else 0.4, 10)
        tissue = Tissue.OTHER if is_vessel else Tissue.GLAND
        tubes += [
            [*a, *b, width, tissue, Tissue.ADIPOSE] for a, b, width in zip(points, points[1:], widths, strict=False)
        ]
    return np.array(tubes, dtype=float)


def _random_lesions(outline: Outline, geometry: Geometry, rng: np.random.Generator) -> list[Lesion]:
    """One or two masses, a few single calcifications, and a cluster of small ones."""

    def place(clearance_mm: float) -> np.ndarray | None:
        points = outline.center_mm + outline.radii_mm * rng.uniform((-1, 0.1, -1), 1, (64, 3))
        if geometry.is_2d:
            points[:, 1] = geometry.volume_center_mm[1]
        around = points[:, None] + clearance_mm * np.concatenate([np.eye(3), -np.eye(3)])
        z, y, x = np.moveaxis(around, -1, 0)
        between_plates = outline.to_plate_mm(z, y) > 0
        fits = ((outline.in_plane(y, x) + outline.in_depth(z, y, x) < 1) & between_plates).all(1)
        fits &= (np.abs(x - geometry.volume_center_mm[2]) < geometry.grid.size_mm[2] / 2).all(1)
        return points[fits][0] if fits.any() else None

    def lesion(kind: Literal["mass", "calcification"], center: np.ndarray, radii: np.ndarray) -> Lesion:
        return Lesion(kind, tuple(center.tolist()), tuple(radii.tolist()))

    lesions = []
    for _ in range(rng.integers(1, 3)):
        radii = rng.uniform(2, 6) * rng.uniform(0.8, 1.2, 3)
        if (center := place(radii.max() + 3)) is not None:
            lesions.append(lesion("mass", center, radii))
    for _ in range(rng.integers(1, 4)):
        if (center := place(5)) is not None:
            lesions.append(lesion("calcification", center, np.full(3, rng.uniform(0.15, 0.5))))
    if (center := place(8)) is not None:
        offsets = rng.uniform(-3, 3, (rng.integers(3, 8), 3)) * (1, not geometry.is_2d, 1)
        lesions += [lesion("calcification", center + offset, np.full(3, rng.uniform(0.08, 0.25))) for offset in offsets]
    return lesions


def with_specks(
    phantom: Phantom, geometry: Geometry, per_cm3: float, radii_mm: tuple[float, float], rng: np.random.Generator
) -> Phantom:
    """The phantom with up to 500 more calcifications, anywhere in its tissue within the geometry's volume."""
    coarse = geometry.with_voxels(np.maximum(geometry.voxel_mm, 1).tolist()).grid
    labels = phantom.tissues(coarse)
    inside = np.argwhere((phantom.background(coarse) if labels is None else labels) > 0)
    count = min(round(per_cm3 * len(inside) * np.prod(coarse.voxel_mm) / 1000), _MOST_SPECKS)
    picked = inside[rng.integers(max(len(inside), 1), size=count)]
    centers = coarse.point_at(picked + rng.uniform(-0.5, 0.5, (count, 3)))
    specks = [Lesion("calcification", tuple(at.tolist()), (rng.uniform(*radii_mm),) * 3) for at in centers]
    return phantom.with_lesions([*phantom.lesions, *specks])
