"""The settings of simulated scans that are like one of a user's own."""

import math
from dataclasses import replace
from typing import TypedDict

from dbt_lightning.geometry import Geometry
from dbt_lightning.models.ranges import measure
from dbt_lightning.scan import Detector, Scan
from dbt_lightning.xray import XRay

_DOSE_SPREAD = 1.5  # either way, since the exposure follows the breast


class Settings(TypedDict):
    geometry: Geometry
    xray: XRay
    detector: Detector
    photons: list[float] | None


def simulation_of(scan: Scan) -> Settings:
    """The geometry, tube, detector and doses of simulations like this scan. Its own pixels count as unbinned.

    `photons` is None if the scan does not show its dose.
    """
    geometry, xray, found = scan.geometry, scan.xray or XRay(), measure(scan)
    blur, readout = scan.detector.blur_sigma_pixels / geometry.binning, scan.detector.readout_photons * geometry.binning
    size = geometry.pixel_mm[1] if geometry.is_2d else math.prod(geometry.pixel_mm)
    photons = found.get("photons_per_mm" if geometry.is_2d else "photons_per_mm2", 0) * size / geometry.views
    return {
        "geometry": replace(geometry, binning=1),
        "xray": replace(xray, scatter=True) if xray.scatter == "monte_carlo" else xray,
        "detector": replace(scan.detector, blur_sigma_pixels=blur, readout_photons=readout),
        "photons": [float(f"{photons * _DOSE_SPREAD**n:.3g}") for n in (-1, 0, 1)] if photons else None,
    }
