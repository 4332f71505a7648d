from dataclasses import replace

import numpy as np
import pytest
import torch

from dbt_lightning import config
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Scanner
from dbt_lightning.scan import Detector, Lesion, Scan
from dbt_lightning.simulation import VoxelPhantom, simulate
from dbt_lightning.simulation.detection import detect

SCANNER = Scanner(
    source_to_detector_mm=650, pivot_mm=50, angles_deg=[-1, 0, 1], detector_shape=(60, 140), pixel_mm=(0.05, 0.05)
)


def shadow(height_mm, scanner=SCANNER, **blur):
    geometry = replace(scanner, gap_mm=height_mm - 1).build(2)
    air = VoxelPhantom(np.zeros(geometry.volume_shape, np.float32), geometry.grid)
    bead = Lesion("calcification", (height_mm, 1.3, 0), (0.1,) * 3)
    return simulate(air.with_lesions([bead]), geometry, None, Detector(**blur)).projections[1].double().numpy()


def variances_mm2(view):
    profiles = view.sum(1) / view.sum(), view.sum(0) / view.sum()
    return np.array([np.cov(np.arange(len(each)) * 0.05, aweights=each.clip(0), ddof=0) for each in profiles])


@pytest.mark.parametrize("height_mm", [25, 80])
def test_the_tubes_travel_blurs_as_the_mean_over_sources_along_it_does(height_mm):
    sources = [replace(SCANNER, angles_deg=[-1, angle, 1]) for angle in (np.arange(9) - 4) / 9 * 0.4]
    wanted, sharp = np.mean([shadow(height_mm, each) for each in sources], 0), shadow(height_mm)
    found = shadow(height_mm, travel_deg=0.4)
    assert np.linalg.norm(found - wanted) < 0.2 * np.linalg.norm(sharp - wanted)
    assert found.sum() == pytest.approx(sharp.sum(), rel=1e-3)


def test_the_focal_spot_is_magnified_and_the_presampling_blur_is_not():
    sharp = variances_mm2(shadow(80))
    wanted = (1.5 / 2.3548 * 80 / 570) ** 2
    np.testing.assert_allclose(variances_mm2(shadow(80, focal_spot_mm=1.5)) - sharp, wanted, rtol=0.05)
    np.testing.assert_allclose(variances_mm2(shadow(80, presampling_blur_mm=0.06)) - sharp, 0.06**2, rtol=0.05)


@pytest.mark.parametrize(("name", "correlation"), [("hologic", 0.03), ("ge", 0.44)])
def test_presets_correlate_noise_as_real_detectors_do(name, correlation):
    """GE's kernel, 0.82 with neighbours of 0.2, if separable gives 2 * 0.82 * 0.2 / (0.82² + 2 * 0.2²) = 0.44."""
    geometry = replace(SCANNER, detector_shape=(300, 300)).build(2)
    flat = Scan(torch.zeros(geometry.projection_shape), geometry)
    noise = detect(flat, 20000, config.detector(name), np.random.default_rng(0)).projections
    found = np.corrcoef(noise[..., 1:].flatten(), noise[..., :-1].flatten())[0, 1]
    assert found == pytest.approx(correlation, rel=0.1, abs=0.006)


def test_ct_is_refused_a_blur_that_holds_only_for_tomosynthesis():
    geometry = config.scanner("koning_bct").build().binned(32)
    air = VoxelPhantom(np.zeros(geometry.volume_shape, np.float32), geometry.grid)
    with pytest.raises(InputError, match=r"detector\.mtf"):
        simulate(air, geometry, None, Detector(focal_spot_mm=0.3))
