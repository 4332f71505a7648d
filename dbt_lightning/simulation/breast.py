"""Random breasts that fit a geometry: their recipes, their sizes and their lesions."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.physics.tissues import TissueTable
from dbt_lightning.scan import Lesion
from dbt_lightning.simulation.anatomy.random_anatomy import random_anatomy
from dbt_lightning.simulation.lobular import LobularBreast
from dbt_lightning.simulation.outline import Outline
from dbt_lightning.simulation.outlined import OutlinedBreast, Pectoral
from dbt_lightning.simulation.phantom import Phantom

Recipe = Literal["lobular", "varied", "swirled", "oblique", "clinical"]
Split = Literal["train", "val", "test"]
Seed = int | Sequence[int]

_MOST_SPECKS = 500


def case_seed(split: Split, index: int) -> tuple[int, ...]:
    """The seed of a fixed case. No two splits share one, and none equals a plain integer seed."""
    return index, 0, ("train", "val", "test").index(split) + 1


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
) -> OutlinedBreast:
    """A breast that fits the geometry's volume: compressed for DBT, and pendant for CT.

    A 2D geometry cuts it in a random coronal slice. `lobular` breasts have fat lobules, ligaments and ducts. `varied`
    ones draw their shape, skin, fat and density from wider ranges. `swirled` ones have long sheets of gland and no
    lobules, and stand in for breasts from another generator. `oblique` ones are lobular, and lie as in a mediolateral
    oblique view: they run off one side of the field, with the pectoral muscle in that corner. `clinical` ones have
    patients' sizes and outlines, as far as the volume holds them, and their ducts, sheets and strands of gland.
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
) -> OutlinedBreast:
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
) -> OutlinedBreast:
    breast: OutlinedBreast
    if recipe == "clinical":
        pectoral = Pectoral.random(outline, geometry.grid, rng) if oblique else None
        breast = random_anatomy(outline.with_fold(rng) if oblique else outline, pectoral, gland_percent, rng)
    else:
        breast = LobularBreast.random(outline, recipe, gland_percent, rng)
        breast.pectoral = Pectoral.random(outline, geometry.grid, rng) if oblique else None
    breast.table = table or ("ct" if geometry.is_ct else "dbt")
    breast.thickness_mm = None if geometry.is_ct else 2 * outline.radii_mm[0]
    breast.extent_x_mm = breast.outline.extent_x_mm if oblique else None
    return breast.with_lesions(_random_lesions(outline, geometry, rng) if lesions else ())


def _random_lesions(outline: Outline, geometry: Geometry, rng: np.random.Generator) -> list[Lesion]:
    """One or two masses, a few single calcifications, and a cluster of small ones."""

    def place(clearance_mm: float) -> np.ndarray | None:
        points = outline.center_mm + outline.radii_mm * rng.uniform((-1, 0.1, -1), 1, (64, 3))
        if geometry.is_2d:
            points[:, 1] = geometry.volume_center_mm[1]
        around = points[:, None] + clearance_mm * np.concatenate([np.eye(3), -np.eye(3)])
        z, y, x = np.moveaxis(around, -1, 0)
        fits = outline.contains(z, y, x).all(1)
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
