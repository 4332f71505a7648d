"""Automatic exposure control: how many photons a scanner gives a breast, and the air kerma that they make."""

import numpy as np

from dbt_lightning.physics import beam
from dbt_lightning.physics.materials import AIR, CARBON_FIBRE, PMMA
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.detection import pixels_per_bin

_DETECTED_PER_MM2 = 8.4e5  # behind the breast, over all views: 1100 photons in each of a Hologic's 15 views
_THROUGH_A_GRID = 0.7  # assumed: the share of the primary photons
_MGY_PER_KEV_PER_G = 1.602177e-10
_AIR_ABSORPTION_CM2_PER_G = {  # by keV, from NIST's tables of mass energy-absorption coefficients
    5: 39.31, 6: 22.70, 8: 9.446, 10: 4.742, 15: 1.334, 20: 0.5389, 30: 0.1537, 40: 0.06833, 50: 0.04098, 60: 0.03041,
    80: 0.02407,
}  # fmt: skip


def tissue_share(scan: Scan) -> float:
    """The median signal behind the compressed tissue, as a share of that in air. The scan has a real beam."""
    assert scan.xray and scan.thickness_mm
    spectrum, thickness = beam.Beam.of(scan.xray), float(scan.thickness_mm)
    through_fat = float(spectrum.logarithm(spectrum.fat_per_mm * thickness, thickness))
    view = scan.projections[scan.geometry.views // 2].numpy()
    tissue = view[view > 0.5 * through_fat]
    return float(np.exp(-(np.median(tissue) if tissue.size else through_fat)))


def controlled_photons(scan: Scan) -> float:
    """The photons per unbinned pixel in air that give the detector its usual dose behind this breast."""
    geometry = scan.geometry
    pixel_mm2 = float(np.prod(geometry.pixel_mm)) / pixels_per_bin(geometry)
    return _DETECTED_PER_MM2 * pixel_mm2 / geometry.views / tissue_share(scan)


def air_kerma_mgy(scan: Scan, photons: float) -> float:
    """The whole scan's, under the paddle, if the detector counts so many photons per unbinned pixel in air."""
    xray, geometry = scan.xray, scan.geometry
    assert xray and scan.thickness_mm
    source_mm = float(geometry.source_mm[:, 0].max())
    top_mm = float(geometry.grid.low_mm[0] + scan.thickness_mm)
    air = beam.per_mm(AIR)
    incident = beam.emitted(xray) * np.exp(-beam.per_mm(PMMA) * xray.paddle_mm - air * (source_mm - top_mm))
    reaching = incident * np.exp(-beam.per_mm(CARBON_FIBRE) * xray.support_mm - air * top_mm)
    detected = (reaching * -np.expm1(-beam.absorber_depth(xray))).sum() * (_THROUGH_A_GRID if xray.grid else 1)
    per_cm2 = 100 * photons * pixels_per_bin(geometry) * geometry.views / np.prod(geometry.pixel_mm)
    per_cm2 *= (source_mm / (source_mm - top_mm)) ** 2 / detected
    energies, coefficients = np.log(list(_AIR_ABSORPTION_CM2_PER_G.items())).T
    absorption = np.exp(np.interp(np.log(beam.ENERGIES_KEV), energies, coefficients))
    return float(per_cm2 * (incident * beam.ENERGIES_KEV * absorption).sum() * _MGY_PER_KEV_PER_G)
