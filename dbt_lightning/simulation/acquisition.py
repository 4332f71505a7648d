"""From a phantom to a scan."""

import math
from dataclasses import replace

import numpy as np
import torch

from dbt_lightning._resources import require_memory
from dbt_lightning.geometry import Geometry
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Detector, Scan
from dbt_lightning.simulation.blur import blur_reach, blur_slices, check_blur
from dbt_lightning.simulation.breast import Seed
from dbt_lightning.simulation.detection import check_photons, detect
from dbt_lightning.simulation.exposure import Exposure, tube_for
from dbt_lightning.simulation.phantom import Phantom
from dbt_lightning.xray import XRay

DEFAULT_PHOTONS = 16_000.0

_SLAB_VOXELS = 2**26  # fine voxels drawn at a time, in a slab across y, which only some of the detector rows see


def simulate(
    phantom: Phantom,
    geometry: Geometry,
    photons: float | None = DEFAULT_PHOTONS,
    detector: Detector = Detector(),
    seed: Seed = 0,
    xray: XRay = XRay(),
) -> Scan:
    """Scan a phantom with `photons` per unbinned pixel in air, or without noise if that is None.

    A real beam's scan is as the scanner would record it, and needs `correction.correct`.
    """
    check_photons(photons)
    return detect(expose(phantom, geometry, detector, seed, xray), photons, detector, noise_stream(seed))


def expose(phantom: Phantom, geometry: Geometry, detector: Detector, seed: Seed, xray: XRay) -> Scan:
    """What reaches the detector in this beam, before `detect` counts it."""
    xray = tube_for(phantom, geometry, xray, seed)
    clean = replace(project_phantom(phantom, geometry, detector), xray=xray)
    return clean if xray.is_ideal else Exposure(phantom, clean, xray, seed).whole


def noise_stream(seed: Seed) -> np.random.Generator:
    """It is apart from that of a phantom with the same seed."""
    return np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])


def project_phantom(phantom: Phantom, geometry: Geometry, detector: Detector = Detector()) -> Scan:
    """The noiseless scan and its label.

    The phantom is projected from voxels half as large along each axis, so that data and reconstruction do not share a
    discretisation, and the label is the mean of those. The projections have the blurs of `detector` that come before
    the noise. `detect` adds the rest.
    """
    check_blur(detector, geometry)
    grid = geometry.grid
    needed = 4 * (grid.voxels + 2 * math.prod(geometry.projection_shape) + 4 * min(8 * grid.voxels, _SLAB_VOXELS))
    require_memory(needed, f"Simulating {geometry}", "Raise geometry.binning.")
    factors = (2, 1 if geometry.is_2d else 2, 2)
    projections, label = np.zeros(geometry.projection_shape, np.float32), np.zeros(grid.shape, np.float32)
    rows = max(_SLAB_VOXELS // (math.prod(factors) * grid.shape[0] * grid.shape[2]), 1)
    margin = blur_reach(geometry, detector)
    for start in range(0, grid.shape[1], rows):
        stop = min(start + rows, grid.shape[1])
        first, last = max(start - margin, 0), min(stop + margin, grid.shape[1])
        drawn = grid.crop(1, first, last).subdivided(factors)
        fine = np.ascontiguousarray(phantom.attenuation(drawn), dtype=np.float32)
        if not fine.any():
            continue
        own = slice((start - first) * factors[1], (stop - first) * factors[1])
        blurred = blur_slices(torch.from_numpy(fine), geometry.with_grid(drawn), detector)[:, own]
        slab = geometry.with_grid(drawn.crop(1, own.start, own.stop))
        seen = slab.shadow(2 * geometry.pixel_mm[0])[0] if rows < grid.shape[1] else slice(0, projections.shape[1])
        projections[:, seen] += Projector(slab.select_rows(seen.start, seen.stop))(blurred.contiguous()).numpy()
        fine = fine[::2, own] + fine[1::2, own]
        fine = fine if geometry.is_2d else fine[:, ::2] + fine[:, 1::2]
        label[:, start:stop] = (fine[..., ::2] + fine[..., 1::2]) / math.prod(factors)
    for flank in phantom.flanks(geometry):
        projections += Projector(geometry.with_grid(flank))(torch.from_numpy(phantom.attenuation(flank))).numpy()
    return Scan(
        phantom.harden(torch.from_numpy(projections)),
        geometry,
        thickness_mm=phantom.thickness_mm,
        label=torch.from_numpy(label),
        detector=detector,
        lesions=tuple(lesion for lesion in phantom.lesions if lesion.is_measurable),
    )
