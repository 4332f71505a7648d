"""The papers' breasts: skin, fat lobules with ligaments, gland from thresholded power-law noise, and ducts."""

from functools import partial

import numpy as np
import scipy

from dbt_lightning._threads import run_tasks
from dbt_lightning.geometry import Grid
from dbt_lightning.physics.tissues import Tissue
from dbt_lightning.simulation.outline import Outline
from dbt_lightning.simulation.outlined import LABELS, OutlinedBreast
from dbt_lightning.simulation.random_draws import log_uniform
from dbt_lightning.simulation.texture import CELLS, PERIOD, Texture, draw_tissues, draw_tubes, noise_tile

_NO_SCORES = np.empty((0, 0, 0), np.float32)


class LobularBreast(OutlinedBreast):
    def __init__(self, outline: Outline, texture: Texture, tubes: np.ndarray) -> None:
        super().__init__(outline)
        self.texture, self.tubes = texture, tubes

    @classmethod
    def random(
        cls, outline: Outline, recipe: str, gland_percent: tuple[float, float] | None, rng: np.random.Generator
    ) -> "LobularBreast":
        texture = _random_texture(outline, recipe, rng)
        texture = _varied(texture, rng) if recipe == "varied" else texture
        gland_share = rng.uniform(0.04, 0.65)
        gland_share = rng.uniform(*gland_percent) / 100 if gland_percent else gland_share
        texture = texture._replace(threshold=_threshold(outline, texture, gland_share))
        return cls(outline, texture, _random_tubes(outline, recipe, rng))

    def draw(self, grid: Grid, values: np.ndarray, mixed: bool) -> np.ndarray:
        volume = _draw(self.outline, self.texture, grid, values, mixed, _NO_SCORES)
        draw_tubes(grid.axes_mm, self.tubes, values, volume)
        if self.pectoral:
            for image, share in zip(volume, self.pectoral.shares(self.outline, grid, 0), strict=True):
                replaced = (image == values[Tissue.ADIPOSE]) | (image == values[Tissue.GLAND])
                image[replaced & (share > 0.5)] = values[Tissue.OTHER]
        return volume


def _draw(
    outline: Outline, texture: Texture, grid: Grid, values: np.ndarray, mixed: bool, scores: np.ndarray
) -> np.ndarray:
    axes = grid.axes_mm
    volume = np.empty(grid.shape, np.float32)
    sizes = (float(grid.voxel_mm[0]), float(grid.voxel_mm[2])) if mixed else (0.0, 0.0)
    work = partial(draw_tissues, axes, *outline.tables(*axes), texture, noise_tile(), values, *sizes, volume, scores)
    run_tasks(work, grid.shape[0] * grid.shape[1])
    return volume


def _random_texture(outline: Outline, recipe: str, rng: np.random.Generator) -> Texture:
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


def _threshold(outline: Outline, texture: Texture, gland_share: float) -> float:
    """The score that this share of the tissue under the skin exceeds, from a coarse sample of the whole breast."""
    shape, size = (14, 16, 20), np.multiply(outline.radii_mm, (2, 1, 2))
    grid = Grid(shape, size / shape, np.add(outline.center_mm, (0, size[1] / 2, 0)))
    scores = np.full(shape, np.nan, np.float32)
    _draw(outline, texture, grid, LABELS, False, scores)
    drawn = scores[~np.isnan(scores)]
    return float(np.quantile(drawn, 1 - gland_share)) if drawn.size else 0.0


def _random_tubes(outline: Outline, recipe: str, rng: np.random.Generator) -> np.ndarray:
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
