from dataclasses import replace

import numpy as np
import pytest
import torch

from dbt_lightning.correction.alignment.geometry_checks import check_geometry, residual
from dbt_lightning.geometry import Geometry, Scanner
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from tests.io.samples import EXPECTED, SCANNER, THICKNESS_MM

SCAN = Scan(torch.tensor(EXPECTED).float(), SCANNER.build(), thickness_mm=THICKNESS_MM)


def test_the_residual_is_relative_to_the_data():
    volume = torch.rand(SCANNER.volume_shape, generator=torch.Generator().manual_seed(0))
    scan = Scan(Projector(SCAN.geometry)(volume), SCAN.geometry)
    assert residual(scan, 0.75 * volume) == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize("photons", [20, 300, 1e6])
def test_noise_is_no_wrong_geometry(photons):
    counts = np.random.default_rng(0).poisson(photons * np.exp(-EXPECTED)).clip(0.5)
    assert check_geometry(replace(SCAN, projections=torch.tensor(np.log(photons / counts)).float())) == []


@pytest.mark.parametrize(
    ("changes", "option"),
    [
        ({"first_angle_deg": -15, "last_angle_deg": 15}, "reverse_angles"),
        ({"flip_cols": True}, "flip_cols"),
        ({"flip_rows": True}, "flip_rows"),
        ({"volume_shape": (25, 40, 44)}, "volume's sides"),
        ({"volume_shape": (5, 44, 96), "gap_mm": 0}, "above the volume"),
    ],
)
def test_each_mistake_is_told_with_its_fix(changes, option):
    (warning,) = check_geometry(Scan(SCAN.projections, replace(SCANNER, **changes).build()))
    assert option in warning


@pytest.mark.parametrize("travel", [(0, 1, 0), (0, 0, 1)])
def test_a_sharp_bead_is_no_wrong_geometry_whichever_way_the_tube_travels(travel):
    sources = np.outer(np.linspace(-110, 110, 11), travel) + np.array([650, 0, 0])
    detector = [[vector] * 11 for vector in ((0, 0, 0), (0, 1, 0), (0, 0, 1))]
    geometry = Geometry.from_vectors(sources, *detector, (64, 64), (30, 48, 48), (1, 1, 1), (35, 0, 0))
    bead = torch.zeros(geometry.volume_shape)
    bead[13:17, 22:26, 22:26] = 0.3
    views = Projector(geometry)(bead)
    assert check_geometry(Scan(views, geometry)) == []
    (warning,) = check_geometry(Scan(views.roll(3, 0), geometry))
    assert "does not explain the data" in warning


def test_too_small_a_thickness_is_told():
    (warning,) = check_geometry(replace(SCAN, thickness_mm=10))
    assert "thicker than 10 mm" in warning


@pytest.mark.parametrize("flip", [False, True])
def test_the_offset_of_a_ct_detector_is_measured(flip):
    ct = replace(SCANNER, detector_turn=1, pivot_mm=200, gap_mm=None, half_cone=False, flip_cols=flip, views=60)
    ct = replace(ct, first_angle_deg=0, last_angle_deg=354, detector_shape=(1, 96), volume_shape=(60, 1, 60))
    volume = torch.zeros(60, 1, 60)
    volume[15:40, :, 20:45] = 0.02
    data = Projector(replace(ct, detector_offset_mm=(0, 8)).build())(volume)
    (warning,) = check_geometry(Scan(data, ct.build()))
    assert float(warning.partition("add ")[2].split()[0]) == pytest.approx(8, abs=0.5)


def test_a_plain_scanner_with_no_object_gives_no_warning():
    geometry = Scanner(detector_shape=(4, 8), pixel_mm=(1, 1)).build()
    assert check_geometry(Scan(torch.zeros(geometry.projection_shape), geometry)) == []
