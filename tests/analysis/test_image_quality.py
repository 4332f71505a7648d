"""MTF, noise power and ASF, against closed forms."""

import numpy as np
import pytest

import dbt_lightning as api
from dbt_lightning.analysis.measures.image_quality import asf, mtf, noise_power_spectrum
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.simulation import QualityPhantom

GRID = Grid((21, 120, 140), (1, 0.1, 0.1))
Z, Y, X = np.ix_(*map(GRID.axis_mm, range(3)))


@pytest.mark.parametrize("along", ["x", "y"])
def test_a_gaussian_wire_has_its_mtf(along):
    distance = (X - 0.06 * Y if along == "x" else Y - 0.06 * X) - 0.33
    volume = 0.07 + np.exp(-(distance**2) / (2 * 0.08**2) - (Z - 1) ** 2)
    assert mtf(volume, GRID, (0, 0, 0), along).mtf50_per_mm == pytest.approx(
        np.sqrt(np.log(2) / 2) / np.pi / 0.08, rel=0.02
    )


def test_white_noise_on_a_slope_has_a_flat_spectrum():
    volume = np.random.default_rng(0).normal(0, 0.01, GRID.shape) + 0.05 * X
    assert np.median(noise_power_spectrum(volume, GRID, (0, 0, 0), (20, 10, 10)).power) == pytest.approx(1e-6, rel=0.03)


def test_a_bead_that_fades_linearly_has_that_width():
    volume = 0.07 + (X**2 + Y**2 < 0.25) * (1 - np.abs(Z - 1) / 5).clip(0)
    assert asf(volume, GRID, (0, 0, 0)).fwhm_mm == pytest.approx(5)


def test_a_wrong_place_is_refused():
    noise = np.random.default_rng(0).normal(size=GRID.shape)
    with pytest.raises(InputError, match="leaves the volume"):
        asf(noise, GRID, (0, 0, 6))
    with pytest.raises(InputError, match="No wire"):
        mtf(noise, GRID, (0, 0, 0))


def test_the_tubes_travel_costs_sharpness_along_it():
    phantom, keys = (
        QualityPhantom((25, 0, 0), 8),
        {"views": 3, "detector_shape": (100, 400), "detector_offset_mm": (0, -19)},
    )
    geometry = api.scanner("hologic_dimensions", volume_shape=(8, 100, 100), volume_center_mm=(29, 7, -18), **keys)

    def sharpness(travel_deg):
        scan = api.simulate(geometry, phantom=phantom, photons=None, detector={"travel_deg": travel_deg})
        volume = api.reconstruct(scan, "sart", iterations=1)
        return mtf(volume, volume.grid, phantom.wires_mm["x"])

    # A travel of 2° smears the wire over a box, whose MTF first vanishes at one over its width.
    blurred = sharpness(2)
    first_zero = blurred.frequency_per_mm[blurred.modulation[:42].argmin()]
    assert first_zero == pytest.approx(1 / (np.radians(2) * 671 * 29 / 700), rel=0.08)
    assert sharpness(0).mtf50_per_mm > 2 * blurred.mtf50_per_mm
