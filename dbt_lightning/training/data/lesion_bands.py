"""Bands of breasts that are crowded with lesions, at any resolution, dose and blur, for a model's fine detail."""

from dataclasses import replace

import numpy as np

from dbt_lightning.correction.beam.simulated import Noiseless
from dbt_lightning.detector import Detector
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.bands import Band, Bands
from dbt_lightning.lesion import Lesion
from dbt_lightning.models.universal.two_stage import narrowing
from dbt_lightning.scan import Scan, whole_binning
from dbt_lightning.simulation import LesionGenerator, Phantom
from dbt_lightning.simulation.acquisition import project_phantom
from dbt_lightning.simulation.breast import clinical_breast, clinical_size_mm
from dbt_lightning.simulation.random_draws import log_uniform
from dbt_lightning.simulation.scanners import RandomScanners
from dbt_lightning.simulation.slab import Slab
from dbt_lightning.training.data.source import Draw, Seed, Source
from dbt_lightning.xray import XRay

_VOXEL_RANGES_MM = {(0.07, 0.11): 0.24, (0.11, 0.16): 0.3, (0.16, 0.4): 0.2, (0.4, 1.3): 0.22, (1.3, 4.5): 0.04}
"""Each range of voxel widths, with its share of the cases."""
_PHOTONS_PER_MM2 = (1.5e6, 4e7)  # in air, over all views
_BAND_ROWS = 60
_SCANNERS = RandomScanners((14, 55), (9, 25), 0.35, arc_margins=(0.15, 0.05), view_margins=(1, 2), least_gap_mm=5)


class CrowdedBands(Source):
    """Each case draws its own scanner, voxel size, tube, blur and dose."""

    is_simulated, shares_geometry = True, False

    def measured(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None = None) -> Scan:
        return self.memory.get(draw.subject, lambda: _random_case(draw.subject))


def _random_case(seed: Seed) -> Scan:
    rng = np.random.default_rng((*seed, 31))
    voxel = log_uniform(rng, *rng.choice(list(_VOXEL_RANGES_MM), p=list(_VOXEL_RANGES_MM.values())))
    size = clinical_size_mm(rng)
    if voxel < 0.3:  # a smaller breast costs less, and its detail is the same
        size[0] = min(size[0], rng.uniform(45, 75))
        size[2] = min(size[2], max(rng.uniform(500, 800) * voxel, 1.2 * size[0]))
        size[1] = size[2] * rng.uniform(0.45, 0.8)
    geometry = field = _random_field(voxel, size, rng)
    pixel, box = field.pixel_mm[1], field.grid
    phantom: Phantom = clinical_breast(field, rng, size, lesions=False).with_variation(rng.uniform(0.1, 3), seed)
    if rng.random() < 0.04:
        origin_mm = *box.low_mm[:2], box.center_mm[2]
        phantom = Slab(size.tolist(), origin_mm, rng.uniform(0.048, 0.085), rng.random() < 0.5)
    if voxel < 0.5 and field.detector_shape[0] > 2 * _BAND_ROWS:
        start = round(rng.uniform(0, 0.85) * max(size[1] / pixel - _BAND_ROWS, 0) * (rng.random() < 0.88))
        geometry = Bands(field).of_rows(start, start + _BAND_ROWS).geometry
    phantom = phantom.with_lesions(_lesions(phantom, geometry, rng))
    detector = _random_detector(pixel, rng) if rng.random() < 0.75 else Detector()
    xray = XRay.named("any") if rng.random() < 0.7 else XRay()
    dose = log_uniform(rng, *_PHOTONS_PER_MM2) * (30 ** rng.random() if rng.random() < 0.06 else 1)
    photons = dose * pixel**2 / field.views
    clean = Noiseless.of(phantom, project_phantom(phantom, geometry, detector), xray, seed, field=field, errors=0.4)
    scan = clean.measured(photons, detector, rng, on_device=True)
    if geometry is field:
        return scan
    coarse = field.binned(whole_binning(field, narrowing(field.arc_deg)))
    whole = clean.with_projections_of(project_phantom(phantom, coarse))
    return replace(scan, whole=replace(whole.measured(photons, detector, rng), label=None))


def _random_field(voxel: float, size_mm: np.ndarray, rng: np.random.Generator) -> Geometry:
    """A scanner, cropped to a breast of this size that lies anywhere along the chest wall."""
    arc, views = _SCANNERS.sweep(rng)
    pixel = voxel * (rng.uniform(0.8, 1.3) if rng.random() < 0.2 else 1)
    slice_mm = max(rng.choice([0.5, 1, 2], p=[0.08, 0.87, 0.05] if voxel > 0.11 else [0, 0.95, 0.05]), voxel)
    angles = arc * np.linspace(-0.5, 0.5, views)
    whole = _SCANNERS.scanner(rng, angles, (235, 300), (pixel, pixel), (slice_mm, voxel, voxel)).build(size_mm[0])
    shape = np.ceil(np.add(size_mm, (0, 6, 8)) / whole.voxel_mm - 1e-6)
    aside = rng.uniform(-1, 1) * max(100 - size_mm[2] / 2, 0)
    box = Grid.from_corner(shape, whole.voxel_mm, (whole.grid.low_mm[0], 0, aside - shape[2] * voxel / 2))
    return whole.with_grid(box).cropped_to_shadow(8)


def _random_detector(pixel_mm: float, rng: np.random.Generator) -> Detector:
    """A scintillator under a tube that stops, or selenium under one that moves."""
    is_indirect = rng.random() < 0.4
    return Detector(
        blur_sigma_pixels=rng.uniform(0.3, 0.8) * min(0.1 / pixel_mm, 1) if is_indirect else 0.0,
        readout_photons=rng.uniform(0, 5),
        presampling_blur_mm=rng.uniform(0, 0.04),
        focal_spot_mm=rng.uniform(0.1, 0.45),
        travel_deg=rng.uniform(0, 0.22) * (not is_indirect),
    )


def _lesions(phantom: Phantom, geometry: Geometry, rng: np.random.Generator) -> list[Lesion]:
    """In some breasts only faint specks, which the shadows of bright ones would hide, and in the others every kind."""
    make, grid, voxel = LesionGenerator(rng), geometry.grid, geometry.voxel_mm[2]
    is_faint = rng.random() < 0.45
    sizes = (0.12, 0.33) if is_faint else (0.12, 1.1)
    sizes = (sizes[0] * max(voxel / 0.2, 1) ** 0.6, sizes[1] * max(voxel / 0.2, 1) ** 0.4)

    def places(count: int, under_skin_mm: float = 1.5) -> np.ndarray:
        return make.places(phantom, grid, count, under_skin_mm)

    lesions = [
        make.mass(at, min(4 * 4 ** rng.random(), 0.45 * grid.size_mm[0]), "spiculated" if rng.random() < 0.4 else None)
        for at in places(int(rng.integers(1, 6)), 3)
    ]
    if rng.random() < 0.3:
        lesions = [make.distortion(at) if rng.random() < 0.6 else make.asymmetry(at) for at in places(1, 5)] + lesions
    lesions += [
        make.speck(at, log_uniform(rng, *sizes))
        for at in places(int((90 if is_faint else 45) * min(0.2 / voxel, 1) ** 0.5))
    ]
    for at in places(int(rng.integers(3))):
        lesions += make.cluster(
            at, int(rng.integers(5, 16)), (sizes[0], min(sizes[1], 4.5 * sizes[0])), rng.uniform(1, 3)
        )
    for at in places(int(rng.integers(2))):
        lesions += make.line(at, apart_mm=rng.uniform(0.2, 0.8), branching=rng.random() < 0.3)
    if not is_faint:
        makers = [make.cast, make.cast, lambda at: make.cast(at, branching=True), make.coarse, make.vascular]
        lesions += [makers[rng.integers(5)](at) for at in places(int(rng.integers(8)))]
    return lesions
