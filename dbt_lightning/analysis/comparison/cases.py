"""Simulated cases for the lesion-insertion check: one breast, with and without its lesions, under the same noise."""

from dataclasses import replace

import numpy as np
import torch

from dbt_lightning.analysis.measures.regions import interior_mask
from dbt_lightning.correction.beam.simulated import Noiseless
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.scan import Detector, Lesion, Scan, whole_binning
from dbt_lightning.simulation.acquisition import noise_stream, project_phantom
from dbt_lightning.simulation.breast import Seed
from dbt_lightning.simulation.phantom import Phantom
from dbt_lightning.xray import XRay

DIAMETERS_MM = (0.15, 0.45)
_APART_MM = 3.0
_FROM_EDGE_MM = 1.5


def with_and_without_lesions(
    phantom: Phantom,
    geometry: Geometry,
    photons: float | None,
    detector: Detector,
    seed: Seed,
    xray: XRay = XRay(),
    field: Geometry | None = None,
    correct: bool = True,
) -> tuple[Scan, Scan | None]:
    """The phantom's scan and, if it has lesions, that scan minus their noiseless signal.

    A second draw with the same seed would not do: Poisson samplers fall out of step at the first count that differs.
    If `geometry` is a band, `field` is the whole.
    """
    clean = Noiseless.of(
        phantom, project_phantom(phantom, geometry, detector), xray, seed, field=field, correct=correct
    )
    rng = noise_stream(seed)
    scan = clean.measured(photons, detector, rng)
    if field is not None and field.detector_shape != geometry.detector_shape:
        whole = clean.with_projections_of(project_phantom(phantom.with_lesions(()), field.binned(whole_binning(field))))
        whole_scan = whole.measured(photons, detector, np.random.default_rng((*np.atleast_1d(seed), 0, 21)))
        scan = replace(scan, whole=replace(whole_scan, label=None))
    if not phantom.lesions:
        return scan, None
    background_scan = clean.with_projections_of(project_phantom(phantom.with_lesions(()), geometry, detector)).measured(
        None, detector, rng
    )
    noiseless = clean.measured(None, detector, rng)
    projections = scan.projections - (noiseless.projections - background_scan.projections)
    return scan, replace(scan, projections=projections, label=background_scan.label, lesions=())


def scattered_calcifications(
    phantom: Phantom, grid: Grid, count: int, seed: Seed, diameters_mm: tuple[float, float] = DIAMETERS_MM
) -> list[Lesion]:
    """Specks of random sizes in the breast's interior within `grid`, apart in plane from each other and from masses."""
    flat = grid.shape[1] == 1
    size = grid.size_mm + np.array([0, 0 if flat else 10, 0])  # wider, to see the skin just beyond a band's edge
    counts = np.where([False, flat, False], 1, np.ceil(size))
    coarse = Grid(counts, size / counts, grid.center_mm)
    background = phantom.background(coarse)
    rng = np.random.default_rng([*np.atleast_1d(seed), count])
    inside = np.argwhere(interior_mask(torch.from_numpy(background), coarse).numpy())
    points = coarse.point_at(rng.permutation(inside + rng.uniform(-0.5, 0.5, inside.shape) * (1, not flat, 1)))
    clearance = np.array([1, not flat, 1]) * _FROM_EDGE_MM
    free = ((points >= grid.low_mm + clearance) & (points <= grid.high_mm - clearance)).all(1)

    def keep_clear(lesion: Lesion) -> None:
        # In 2D there is only x to spread along, so depth has to do as well, at a quarter of its worth.
        offsets = (points - lesion.center_mm) * ((0.25, 0, 1) if flat else (0, 1, 1))
        free[np.linalg.norm(offsets, axis=1) < _APART_MM + max(lesion.radii_mm)] = False

    for lesion in phantom.lesions:
        if lesion.kind == "mass":
            keep_clear(lesion)
    specks: list[Lesion] = []
    while len(specks) < count:
        if not free.any():
            raise InputError(
                f"Only {len(specks)} of {count} calcifications fit {_APART_MM:g} mm apart in this breast's interior. "
                "Lower calcifications= and raise cases=, or choose a wider band_mm nearer the chest wall."
            )
        (z, y, x), radius = points[free.argmax()].tolist(), rng.uniform(*diameters_mm) / 2
        specks.append(Lesion("calcification", (z, y, x), (radius, radius, radius)))
        keep_clear(specks[-1])
    return specks
