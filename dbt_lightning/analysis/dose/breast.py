"""The mean glandular dose to one labelled breast."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dbt_lightning._resources import require_memory
from dbt_lightning.analysis.density.labels import checked_labels, count_tissues, gland_share
from dbt_lightning.analysis.dose.exposure import Exposure
from dbt_lightning.analysis.dose.room import Plates, set_up
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.physics.materials import ADIPOSE, AIR, GLAND, SALINE, SILICONE, SKIN, breast_mixture
from dbt_lightning.physics.spectrum import Tube
from dbt_lightning.physics.tissues import Tissue
from dbt_lightning.physics.transport import SCORED, Scene, Seed, check_sampling, irradiate, mean_and_error

DEFAULT_PHOTONS = 2_000_000

_UNLIKE_GLAND = {
    Tissue.AIR: AIR,
    Tissue.ADIPOSE: ADIPOSE,
    Tissue.SKIN: SKIN,
    Tissue.IMPLANT: SILICONE,
    Tissue.SALINE_IMPLANT: SALINE,
}
_MATERIALS = [_UNLIKE_GLAND.get(tissue, GLAND) for tissue in Tissue]
_MAP_TISSUE = np.array([1 + SCORED.index(each) if each in SCORED else 0 for each in _MATERIALS], dtype=np.uint8)
_BYTES_PER_VOXEL = 20


@dataclass(frozen=True, eq=False)
class Dose:
    """Doses for the stated air kerma. Each uncertainty is one standard error of the Monte Carlo estimate."""

    mean_glandular_dose_mgy: float | None
    """None if no voxel is gland."""
    uncertainty_mgy: float | None
    homogeneous_dose_mgy: float
    """The mean glandular dose if the same fat and gland were evenly mixed within the same skin."""
    homogeneous_uncertainty_mgy: float
    dose_map_mgy: np.ndarray = field(repr=False)
    """float32, shaped as the labels: the dose to each voxel's tissue, and 0 in air and in an implant."""
    thickness_mm: float | None
    """None in breast CT."""
    tube: Tube | None
    """The settings that were used, or None for one energy."""


def mean_glandular_dose(
    labels: np.ndarray,
    grid: Grid,
    geometry: Geometry,
    *,
    photons: int = DEFAULT_PHOTONS,
    air_kerma_mgy: float = 1.0,
    energy_kev: float | None = None,
    tube: Tube | None = None,
    plates: Plates | None = None,
    seed: Seed = 0,
) -> Dose:
    """The energy absorbed in gland over its mass (Teuwen et al. 2021, equation 5), from every view of `geometry`.

    `labels` are `Tissue` values (z, y, x) on `grid`; for a 2D geometry they are coronal slices stacked along y. A
    breast that lies outside the scanner's volume is moved into it. `photons` histories are shared among the views, and
    as many again give the homogeneous estimate.

    `air_kerma_mgy` is the whole scan's, without scatter. For DBT it is at the top of the breast, under the paddle and
    40 mm from the chest wall, as if every view were at 0 degrees. For breast CT it is on the axis, free in air.
    """
    check_sampling(photons, seed)
    labels = checked_labels(labels, grid)
    require_memory(labels.size * _BYTES_PER_VOXEL, "The dose map", "Use a volume with larger voxels.")
    counts = count_tissues(labels)
    mixture = breast_mixture(gland_share(counts))
    plates = plates or Plates()
    room = set_up(labels, grid, geometry, plates)
    exposure = Exposure.of(
        air_kerma_mgy,
        energy_kev,
        tube,
        ray_mm=room.kerma_ray_mm,
        paddle=None if geometry.is_ct else plates.paddle,
        thickness_mm=room.thickness_mm,
    )
    # The most attenuating material sets the length of every step, so one that is absent is left out.
    materials = [material if count else AIR for material, count in zip(_MATERIALS, counts, strict=True)]
    scene = Scene(labels[room.box], room.grid, materials, room.blocks, room.views)
    interior = [Tissue.ADIPOSE, Tissue.GLAND]
    mixed = replace(scene, materials=[mixture if tissue in interior else materials[tissue] for tissue in Tissue])
    tally, mixed_tally = (irradiate(each, exposure.spectrum, photons, seed) for each in (scene, mixed))

    def gland_dose(by_zone: np.ndarray, zones: list[Tissue]) -> tuple[float, float]:
        volume_cm3 = counts[zones].sum() * math.prod(room.grid.voxel_mm) / 1000
        mean, error = mean_and_error(by_zone[:, zones, SCORED.index(GLAND)].sum(axis=1) / volume_cm3)
        return float(mean * exposure.mgy_per_tally), float(error * exposure.mgy_per_tally)

    dose_map = np.zeros(labels.shape, dtype=np.float32)
    dose_map[room.box] = tally.dose_map(_MAP_TISSUE[scene.zones], room.grid)
    dose_map *= exposure.mgy_per_tally
    dose, error = gland_dose(tally.by_zone, [Tissue.GLAND]) if counts[Tissue.GLAND] else (None, None)
    return Dose(dose, error, *gland_dose(mixed_tally.by_zone, interior), dose_map, room.thickness_mm, exposure.tube)
