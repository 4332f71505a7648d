"""The clinical units whose raw exams we imitate: their tubes, their sweeps, and the readings of their detectors.

The ceilings of Hologic and GE are from two decoded sweeps of the collection EA1141 (github.com/dary-dc/wt-pacs).
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.exposure_control import tissue_share
from dbt_lightning.simulation.flaws import Flaws, Saturation
from dbt_lightning.xray import XRay

BITS = 14
FULL_SCALE = 2**BITS - 1
OBLIQUE_DEG = 48.0  # assumed: the gantry's tilt in a mediolateral oblique view

_UNSATURATED_AIR = 12_000.0  # the most that air reads where nothing is to saturate
_UNDER_THE_COLLIMATOR = 0.01  # assumed: the share of the signal


@dataclass(frozen=True, kw_only=True)
class Unit:
    maker: Literal["hologic", "ge", "siemens"]
    """Also the name of its config in conf/detector."""
    manufacturer: str
    model: str
    xray: XRay
    offset: float
    """What a pixel reads in the dark."""
    tissue_reading: float
    """What exposure control makes of the compressed tissue, above the offset."""
    ceiling: int
    """The highest reading that measures anything."""
    saturation: Saturation
    sweep_deg: tuple[float, ...]
    sweeps_both_ways: bool = True
    source_to_detector_mm: float
    collimated_mm: float = 0.0
    """The width of the collimator's shadow along the detector's three free edges."""

    def collimated_pixels(self, pixel_mm: tuple[float, float]) -> tuple[int, int]:
        """How many rows the collimator hides at the far edge, and how many columns at each side."""
        return round(self.collimated_mm / pixel_mm[0]), round(self.collimated_mm / pixel_mm[1])

    def readings(self, scan: Scan, flaws: Flaws) -> np.ndarray:
        """uint16 (view, row, col): what the unit stores of a scan in its beam."""
        offset = self.offset if flaws.offset is None else flaws.offset
        saturation, ceiling = flaws.saturation or self.saturation, flaws.ceiling or self.ceiling
        air = self.tissue_reading / tissue_share(scan)
        if saturation == "none":
            air, ceiling = min(air, _UNSATURATED_AIR), FULL_SCALE
        elif flaws.ceiling and ceiling > self.ceiling:  # a detector of higher gain, which saturates at the same dose
            air *= ceiling / self.ceiling
        (_, rows, cols), (far, side) = scan.projections.shape, self.collimated_pixels(scan.geometry.pixel_mm)
        lit = np.full((rows, cols), _UNDER_THE_COLLIMATOR * air, np.float32)
        lit[: rows - far, side : cols - side] = air
        readings = np.empty(scan.projections.shape, np.uint16)
        for stored, view in zip(readings, scan.projections.numpy(), strict=True):
            values = np.rint(lit * np.exp(-view) + offset)
            stored[:] = np.where(values > ceiling, FULL_SCALE if saturation == "marked" else ceiling, values)
        return readings


_PRISTINA = Unit(
    maker="ge",
    manufacturer="GE HEALTHCARE",
    model="Senographe Pristina",
    xray=XRay.named("rh_ag", kvp=34, grid=True),  # as in a dose report among OpenREM's test files
    offset=0,  # assumed, as are the tissue's reading and the collimator's shadow
    tissue_reading=600,
    ceiling=3648,
    saturation="marked",
    sweep_deg=tuple(np.linspace(-12.5, 12.5, 9).tolist()),
    source_to_detector_mm=660,
    collimated_mm=3,
)

UNITS = {
    "hologic_dimensions": Unit(
        maker="hologic",
        manufacturer="HOLOGIC, Inc.",
        model="Selenia Dimensions",
        xray=XRay.named("w_al"),
        offset=53,  # this and the tissue's reading are from OpenVCT's noise model
        tissue_reading=600,
        ceiling=1794,
        saturation="marked",
        sweep_deg=tuple(np.linspace(-7.66, 7.56, 15).round(2).tolist()),  # the ends are from OpenREM's test files
        sweeps_both_ways=False,
        source_to_detector_mm=700,
    ),
    "ge_pristina": _PRISTINA,
    # SenoClaire is the Essential's attachment for tomosynthesis. Its tube is assumed.
    "ge_senoclaire": replace(
        _PRISTINA,
        manufacturer="GE MEDICAL SYSTEMS",
        model="Senographe Essential",
        xray=XRay(anode="Rh", filter="Rh", absorber="csi", grid=True),
    ),
    "siemens_inspiration": Unit(
        maker="siemens",
        manufacturer="SIEMENS",
        model="Mammomat Inspiration",
        xray=XRay.named("w_rh"),
        offset=50,  # from its quality-control manual
        tissue_reading=600,  # assumed
        ceiling=7500,  # that of a raw 2D mammogram
        saturation="clipped",
        sweep_deg=(-25.2, *np.linspace(-24.2, 20, 24).round(2).tolist()),  # this and the distance are NifTK's
        source_to_detector_mm=655.5,
    ),
}
"""By the name of their geometry."""


def unit_of(geometry_name: str) -> Unit:
    if geometry_name not in UNITS:
        raise InputError(
            f"A folder as out= gets DICOM in a maker's form, and the geometry {geometry_name} has none. Choose "
            f"geometry= among {', '.join(UNITS)}, or end out= in .h5 for a scan file."
        )
    return UNITS[geometry_name]
