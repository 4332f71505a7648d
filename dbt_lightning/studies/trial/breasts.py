"""A trial's breasts, and the lesions in the band of each that is read. They come from the generators kept for tests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from dbt_lightning.analysis.measures.regions import interior_mask
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.lesion import Lesion
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.simulation import HeldOutLesionGenerator, Phantom
from dbt_lightning.simulation.phantom import PortablePhantom
from dbt_lightning.studies.systems import held_out_breast

DENSITIES = {"fatty": 0.11, "scattered": 0.25, "heterogeneous": 0.44, "dense": 1.01}
"""Each class, with the share of gland at which it ends."""
MASS_WINDOW = 2.0
"""How far around a mass an observer reads, in its radii."""

_CLASSES = ((60.0, 0.07), (55.0, 0.15), (45.0, 0.34), (35.0, 0.55))  # VICTRE's thickness in mm and share of gland
_CLUSTER_SPECKS, _CLUSTER_RADIUS_MM = 5, 2.5
_BAND_START_MM, _SPECKS_APART_MM = 8.0, 2.0


@dataclass(frozen=True)
class Findings:
    """The lesions of a trial. Masses and clusters take the listed diameters in turn."""

    mass_mm: tuple[float, ...]
    cluster_speck_mm: tuple[float, ...]
    speck_mm: tuple[float, float]
    specks: int


@dataclass(frozen=True, eq=False)
class TrialBreast:
    phantom: Phantom
    """Without lesions."""
    box: Grid
    """Voxels of about 1 mm that just hold it."""
    interior: np.ndarray
    band_mm: tuple[float, float]
    gland_share: float
    masses: list[Lesion]
    clusters: list[list[Lesion]]
    specks: list[Lesion]

    @property
    def searched_share(self) -> float:
        """How much of the breast's interior lies in the band."""
        y = self.box.axis_mm(1)
        overlap = (np.minimum(y - self.band_mm[0], self.band_mm[1] - y) / self.box.voxel_mm[1] + 0.5).clip(0, 1)
        return float(self.interior.sum((0, 2)) @ overlap / self.interior.sum())


def random_phantom(
    index: int, origin_mm: Sequence[float], largest_mm: Sequence[float], rng: np.random.Generator
) -> Phantom:
    """Breasts take VICTRE's four densities in turn. `largest_mm` is the length and width that all scanners hold."""
    thickness, gland_share = _CLASSES[index % len(_CLASSES)]
    width = min((65 + thickness) * rng.uniform(0.9, 1.1), 0.85 * largest_mm[1])
    size_mm = thickness, min(width * rng.uniform(0.48, 0.6), 0.85 * largest_mm[0]), width
    return held_out_breast(size_mm, origin_mm, rng, gland_share).with_variation(2, int(rng.integers(2**31)))


def box_of(phantom: Phantom) -> Grid:
    box = phantom.grid if isinstance(phantom, PortablePhantom) else getattr(phantom, "box", None)
    if box is None:
        raise InputError(f"A trial's phantom needs a `box` that holds it, and a {type(phantom).__name__} has none.")
    return box


def with_findings(phantom: Phantom, findings: Findings, rng: np.random.Generator) -> TrialBreast:
    """Masses and clusters take turns along a band near the chest wall, and single specks lie between them."""
    bounds = box_of(phantom)
    box = Grid(shape := np.ceil(bounds.size_mm), bounds.size_mm / shape, bounds.center_mm)
    background = phantom.background(box)
    interior, make = interior_mask(torch.from_numpy(background), box).numpy(), HeldOutLesionGenerator(rng)
    half = max(MASS_WINDOW * max(findings.mass_mm) / 2, _CLUSTER_RADIUS_MM + 1)
    low = float(box.low_mm[1] + min(_BAND_START_MM, max(box.size_mm[1] / 3 - half, 0)))
    row = min(round(float(box.index_of((0, low + half, 0))[1])), box.shape[1] - 1)
    masses, clusters = list[Lesion](), list[list[Lesion]]()
    x, turn = float(box.low_mm[2] + rng.uniform(0, 3)), int(rng.integers(1000))
    edge_mm = 0.08 * float(box.size_mm[2])  # where a breast thins out, its slope would outweigh any lesion
    while x < box.high_mm[2]:
        is_mass = len(masses) <= len(clusters)
        sizes = findings.mass_mm if is_mass else findings.cluster_speck_mm
        size = sizes[(turn + len(clusters)) % len(sizes)]
        radius, reach = (size / 2, MASS_WINDOW * size / 2) if is_mass else (_CLUSTER_RADIUS_MM, _CLUSTER_RADIUS_MM + 1)
        depths = _depths_that_hold(interior[:, row], box, x + reach, radius, reach + edge_mm)
        if not len(depths):
            x += 1
            continue
        center = rng.choice(depths) + rng.uniform(-0.5, 0.5), low + half, x + reach
        if is_mass:
            masses.append(make.mass(center, size, "spiculated"))
        else:
            clusters.append(make.cluster(center, _CLUSTER_SPECKS, (size, size), radius, apart_mm=1.0))
        x += 2 * reach
    if not clusters:
        size_mm = " x ".join(f"{side:.0f}" for side in box.size_mm)
        raise InputError(
            f"A breast of {size_mm} mm has no room for a mass and a cluster 4 mm under its skin. Lower mass_mm, or "
            "use a larger detector or phantom."
        )
    points = box.point_at(rng.permutation(np.argwhere(interior)).astype(float))
    points = points[np.abs(points[:, 1] - low - half) < half - 1.1]
    specks = [
        make.speck(at, rng.uniform(*findings.speck_mm)) for at in _apart(points, masses, clusters, findings.specks, rng)
    ]
    fat, gland = attenuation_per_mm(phantom.table)[[Tissue.ADIPOSE, Tissue.GLAND]].tolist()
    under_skin = background[1:-1][(background[1:-1] > 0.9 * fat) & (background[1:-1] < 1.04 * gland)]
    share = float(np.clip((under_skin.mean() - fat) / (gland - fat), 0, 1)) if under_skin.size else 0.0
    return TrialBreast(phantom, box, interior, (low, low + 2 * half), share, masses, clusters, specks)


def _depths_that_hold(plane: np.ndarray, box: Grid, x_mm: float, radius_mm: float, reach_mm: float) -> np.ndarray:
    """The heights at which a lesion, and `reach_mm` to each side of it, lie in the interior of a plane (z, x)."""
    first, last = (round(float(box.index_of((0, 0, x_mm + side * reach_mm))[2])) for side in (-1, 1))
    if first < 0 or last >= plane.shape[1]:
        return np.zeros(0)
    reach = round(radius_mm / box.voxel_mm[0])
    held = np.convolve(plane[:, first : last + 1].all(1), np.ones(2 * reach + 1))[reach : reach + len(plane)]
    return box.axis_mm(0)[held > 2 * reach + 0.5]


def _apart(
    points: np.ndarray, masses: list[Lesion], clusters: list[list[Lesion]], count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Up to `count` of the points, which in plane stay clear of each other and of what the observers read."""
    points, free = points + rng.uniform(-0.5, 0.5, points.shape), np.ones(len(points), bool)

    def keep_clear(center_mm: Sequence[float] | np.ndarray, distance_mm: float) -> None:
        free[np.linalg.norm(points[:, 1:] - center_mm[1:], axis=1) < distance_mm] = False

    for lesion in [*masses, *(speck for cluster in clusters for speck in cluster)]:
        keep_clear(lesion.center_mm, max(MASS_WINDOW * max(lesion.radii_mm) + 0.5, _SPECKS_APART_MM))
    chosen = list[np.ndarray]()
    while len(chosen) < count and free.any():
        chosen.append(points[free.argmax()])
        keep_clear(chosen[-1], _SPECKS_APART_MM)
    return chosen
