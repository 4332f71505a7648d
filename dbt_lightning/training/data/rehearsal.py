"""Simulated pairs for a user's own scanner, which keep a model from forgetting what no unlabelled scan can teach."""

import math
from dataclasses import replace
from typing import Any

from dbt_lightning.models.ranges import measure
from dbt_lightning.scan import Scan
from dbt_lightning.training.data.clinical import ClinicalBreasts
from dbt_lightning.training.data.simulated import CoronalSlices
from dbt_lightning.training.data.simulation import SimulatedScans
from dbt_lightning.xray import XRay

_DOSE_SPREAD = 1.5  # either way, since the exposure follows the breast


def simulation_of(scan: Scan) -> dict[str, Any]:
    """The geometry, tube, detector and doses of simulations like this scan. Its own pixels count as unbinned.

    `photons` is None if the scan does not show its dose.
    """
    geometry, xray, found = scan.geometry, scan.xray or XRay(), measure(scan)
    blur, readout = scan.detector.blur_sigma_pixels / geometry.binning, scan.detector.readout_photons * geometry.binning
    size = geometry.pixel_mm[1] if geometry.is_2d else math.prod(geometry.pixel_mm)
    dose = found.get("photons_per_mm" if geometry.is_2d else "photons_per_mm2")
    return {
        "geometry": replace(geometry, binning=1),
        "xray": replace(xray, scatter=True) if xray.scatter == "monte_carlo" else xray,
        "detector": replace(scan.detector, blur_sigma_pixels=blur, readout_photons=readout),
        "photons": dose and [float(f"{dose * size / geometry.views * _DOSE_SPREAD**n:.3g}") for n in (-1, 0, 1)],
    }


def rehearsal_for(scan: Scan, **options: Any) -> SimulatedScans:
    """Labelled breasts with realistic lesions, on the scanner of a DBT scan. `options` are those of `Sampler`."""
    settings = {key: value for key, value in simulation_of(scan).items() if value is not None}
    kind = CoronalSlices if scan.geometry.is_2d else ClinicalBreasts
    return kind(**settings, lesions="realistic", val_cases=3, **options)
