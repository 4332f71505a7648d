"""Simulated scans that have been through the correction, as training and evaluation need them."""

from dataclasses import dataclass, replace

import numpy as np

from dbt_lightning.correction.beam.linearization import Correction
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band
from dbt_lightning.scan import Detector, Scan
from dbt_lightning.simulation.acquisition import noise_stream, project_phantom
from dbt_lightning.simulation.breast import Seed
from dbt_lightning.simulation.detection import check_photons, detect
from dbt_lightning.simulation.device_noise import detect_on_device
from dbt_lightning.simulation.exposure import Exposure, tube_for
from dbt_lightning.simulation.phantom import Phantom
from dbt_lightning.xray import KVP_RANGES, XRay

KVP_ERROR, SCATTER_ERROR, THICKNESS_ERROR_MM, ATTENUATION_ERROR = 1.0, 0.2, 2.0, 0.05
"""How far either way, at most, a correction with `errors=1` is misinformed. Each is drawn evenly."""

_COARSE_MM = 2.0


def whole_field(geometry: Geometry, field: Geometry | None) -> Geometry:
    """Where scatter is worked out: on `geometry`, or if that is a band of `field`, on all of that in coarse pixels."""
    if field is None or field.detector_shape == geometry.detector_shape:
        return geometry
    return field.binned(max(round(_COARSE_MM / field.pixel_mm[1]), 1))


def exposed(phantom: Phantom, clean: Scan, xray: XRay, seed: Seed, field: Geometry | None) -> tuple[Exposure, Scan]:
    """The phantom in a real beam, and what that makes of its scan at one energy."""
    geometry = whole_field(clean.geometry, field)
    whole = clean if geometry is clean.geometry else project_phantom(phantom, geometry)
    exposure = Exposure(phantom, whole, tube_for(phantom, clean.geometry, xray, seed), seed)
    return exposure, exposure.whole if whole is clean else exposure(clean)


@dataclass(frozen=True, eq=False)
class Noiseless:
    """A phantom's scan before the detector, with the correction that it will get. Noise barely changes that."""

    scan: Scan
    correction: Correction | None = None
    gain: float = 1.0
    """An error in the attenuation that the correction assumes."""
    exposure: Exposure | None = None

    @classmethod
    def of(
        cls,
        phantom: Phantom,
        clean: Scan,
        xray: XRay,
        seed: Seed,
        *,
        field: Geometry | None = None,
        correct: bool = True,
        errors: float = 0.0,
    ) -> "Noiseless":
        """`clean` is the phantom's scan at one energy. If that is a band, `field` is the whole geometry."""
        if xray.is_ideal:
            return cls(replace(clean, xray=xray))
        exposure, scan = exposed(phantom, clean, xray, seed, field)
        made = cls.with_correction(scan, exposure.whole, seed, errors) if correct else cls(scan)
        return replace(made, exposure=exposure)

    @classmethod
    def with_correction(cls, scan: Scan, whole: Scan, seed: Seed, errors: float) -> "Noiseless":
        """With the correction for `whole`, the real beam's scan of which `scan` may be a band."""
        rng, xray = np.random.default_rng((*np.atleast_1d(seed), 0, 15)), whole.xray
        kvp, scatter, thickness, attenuation = (errors * rng.uniform(-1, 1, 4)).tolist()
        assert xray and xray.kvp is not None and xray.anode is not None
        assumed = replace(
            xray,
            kvp=float(np.clip(xray.kvp + kvp * KVP_ERROR, *KVP_RANGES[xray.anode])),
            scatter_scale=float(np.clip(xray.scatter_scale * (1 + scatter * SCATTER_ERROR), 0, 3)),
        )
        assumed_mm = whole.thickness_mm and max(float(whole.thickness_mm) + thickness * THICKNESS_ERROR_MM, 1.0)
        correction = Correction.estimate(replace(whole, thickness_mm=assumed_mm), assumed)
        return cls(scan, correction, 1 + attenuation * ATTENUATION_ERROR)

    def within(self, band: Band | None) -> "Noiseless":
        return replace(self, scan=self.scan.select_band(band)) if band else self

    def measured(
        self, photons: float | None, detector: Detector, rng: np.random.Generator, *, on_device: bool = False
    ) -> Scan:
        """`on_device` draws the noise where the scan is, and faster, with other random numbers than `simulate`."""
        if on_device and photons:
            scan = detect_on_device(self.scan, photons, detector, rng)
        else:
            scan = detect(self.scan, photons, detector, rng)
        if self.correction is None:
            return scan
        scan = self.correction(scan)
        scan.projections.mul_(self.gain)
        return scan

    def with_projections_of(self, clean: Scan) -> "Noiseless":
        """Nearly the same phantom, such as this one without its lesions, under the same scatter and correction."""
        return replace(self, scan=self.exposure(clean) if self.exposure else replace(clean, xray=self.scan.xray))


def corrected_scan(
    phantom: Phantom,
    geometry: Geometry,
    photons: float | None,
    detector: Detector,
    seed: Seed,
    xray: XRay,
    field: Geometry | None = None,
    correct: bool = True,
    errors: float = 0.0,
) -> Scan:
    """What `simulate` gives, corrected. If `geometry` is a band, `field` is the whole."""
    check_photons(photons)
    clean = project_phantom(phantom, geometry, detector)
    noiseless = Noiseless.of(phantom, clean, xray, seed, field=field, correct=correct, errors=errors)
    return noiseless.measured(photons, detector, noise_stream(seed))
