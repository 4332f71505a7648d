"""Scanning the band of a trial's breast, with and without its lesions, at any dose."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

from dbt_lightning.correction.beam.simulated import Noiseless
from dbt_lightning.detector import Detector
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.geometry.grid import resample
from dbt_lightning.models.universal.two_stage import narrowing
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan, whole_binning
from dbt_lightning.simulation import insert_lesions
from dbt_lightning.simulation.acquisition import project_phantom
from dbt_lightning.studies.systems import CORRECTION_ERRORS, System, photons_per_pixel
from dbt_lightning.studies.trial.breasts import TrialBreast
from dbt_lightning.xray import XRay

_TISSUE_VOXEL_MM = 0.27  # soft tissue is projected from voxels half as wide as this, and specks from far finer ones
_MARGIN_MM, _LEAST_MARGIN_VOXELS = 1.0, 8  # beyond the band, which keep its own edge effects out of what is read
_MAMMOGRAM_DOSE = 2 / 3  # of a tomosynthesis scan's, as in VICTRE
_GRID_PRIMARY, _GRID_SCATTER = 0.7, 0.15  # the shares that a mammogram's anti-scatter grid is assumed to pass


def _is_fast(count: int) -> bool:
    """Whether Fourier transforms of this length are quick. The detector's blur takes several."""
    return bool(scipy.fft.next_fast_len(count) == count)


@dataclass(frozen=True, eq=False)
class BandScans:
    """One breast on one scanner. `field` is the scanner cropped to the breast, and `geometry` the band that is read."""

    breast: TrialBreast
    field: Geometry
    geometry: Geometry
    xray: XRay
    detector: Detector
    photons_per_mm2: float
    """In air, over all views, at the usual dose."""
    seed: tuple[int, ...]

    @classmethod
    def of(cls, breast: TrialBreast, system: System, photons_per_mm2: float, seed: tuple[int, ...]) -> "BandScans":
        whole = system.holding(breast.box, breast.phantom.thickness_mm or breast.box.size_mm[0], margin_mm=2)
        grid, (rows, cols) = whole.grid, whole.shadow(8)
        while not _is_fast(cols.stop - cols.start) and cols.stop < whole.detector_shape[1]:
            cols = slice(cols.start, cols.stop + 1)
        field = whole.select_rows(rows.start, rows.stop).select_cols(cols.start, cols.stop)
        start, stop = (round((y - grid.low_mm[1]) / grid.voxel_mm[1]) for y in breast.band_mm)
        margin = max(math.ceil(_MARGIN_MM / grid.voxel_mm[1]), _LEAST_MARGIN_VOXELS)
        while not _is_fast(Bands(field).around(start, stop, margin).geometry.detector_shape[0]):
            margin += 1
            if margin > grid.shape[1] // 8:
                break
        band = Bands(field).around(start, stop, margin).geometry
        return cls(breast, field, band, system.xray, system.detector, photons_per_mm2, seed)

    @cached_property
    def mammogram(self) -> "BandScans":
        """The view nearest to 0°, from a tube that stands still, behind an anti-scatter grid."""
        view = [int(np.abs(self.field.angles_deg).argmin())]
        scatter = self.xray.scatter_scale * _GRID_SCATTER / _GRID_PRIMARY
        return replace(
            self,
            field=self.field.select_views(view),
            geometry=self.geometry.select_views(view),
            xray=self.xray if self.xray.is_ideal else replace(self.xray, scatter_scale=scatter),
            photons_per_mm2=self.photons_per_mm2 * _MAMMOGRAM_DOSE * (1 if self.xray.is_ideal else _GRID_PRIMARY),
        )

    @cached_property
    def _noiseless(self) -> tuple[Noiseless, Noiseless]:
        """Without and with the lesions."""
        breast, geometry, detector = self.breast, self.geometry, self.detector
        sampled = geometry.with_voxels([max(size, _TISSUE_VOXEL_MM) for size in geometry.voxel_mm])
        absent = project_phantom(breast.phantom, sampled, detector)
        present = project_phantom(breast.phantom.with_lesions(breast.masses), sampled, detector)
        specks = [*breast.specks, *(speck for cluster in breast.clusters for speck in cluster)]
        before_detection = replace(detector, blur_sigma_pixels=0.0, mtf=None)
        shadows = insert_lesions(Scan(present.projections, geometry, detector=before_detection), specks).projections
        clean = Noiseless.of(breast.phantom, absent, self.xray, self.seed, field=self.field, errors=CORRECTION_ERRORS)
        return clean, clean.with_projections_of(replace(present, projections=shadows))

    @cached_property
    def _wholes(self) -> list[Noiseless]:
        breast, coarse = self.breast, self.field.binned(whole_binning(self.field, narrowing(self.field.arc_deg)))
        phantoms = breast.phantom, breast.phantom.with_lesions([*breast.masses, *breast.specks])
        return [self._noiseless[0].with_projections_of(project_phantom(each, coarse)) for each in phantoms]

    def scan(self, has_lesions: bool, dose: float, *, with_whole: bool = False) -> Scan:
        """The corrected scan, without its label. Each dose has noise of its own, whichever others the trial has."""
        geometry = self.geometry
        rng = np.random.default_rng((*self.seed, int(has_lesions), round(dose * 1e6), geometry.views))
        photons = photons_per_pixel(dose * self.photons_per_mm2, geometry)
        scan = self._noiseless[has_lesions].measured(photons, self.detector, rng, on_device=True)
        whole = self._wholes[has_lesions].measured(photons, self.detector, rng) if with_whole else None
        return replace(scan, geometry=geometry, label=None, lesions=(), whole=whole and replace(whole, label=None))

    def labelled(self, dose: float) -> Scan:
        """The scan with lesions, with its single specks and the label of its soft tissue, to tune a method on."""
        present = self._noiseless[1].scan
        assert present.label is not None
        label = resample(present.label, present.geometry.grid, self.geometry.grid)
        return replace(self.scan(True, dose), label=label, lesions=tuple(self.breast.specks))

    @cached_property
    def _background(self) -> Tensor:
        return self._noiseless[0].measured(None, self.detector, np.random.default_rng(0)).projections

    def limit(self, scan: Scan) -> Tensor:
        """The noise-weighted backprojection of a scan less the true background, over its standard deviation."""
        counts = torch.as_tensor(scan.blank_counts) * (-self._background).exp()
        weighted = (scan.projections - self._background) * counts
        if self.geometry.views == 1:
            return weighted / counts.sqrt()
        projector = Projector(self.geometry)
        return projector.adjoint(weighted).div_(projector.adjoint(counts).clamp_(min=1e-6).sqrt_())
