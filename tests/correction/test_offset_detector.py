"""CT with a detector that sees only a little more than half of the field, as breast CT scanners have."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import dbt_lightning as api
from dbt_lightning.correction.alignment.geometry_checks import check_geometry
from dbt_lightning.correction.alignment.views import find_alignment
from dbt_lightning.correction.mending import mend
from dbt_lightning.geometry import Grid, Scanner
from dbt_lightning.geometry.misalignment import with_detector_moved
from tests.io.scenes import shadows

LONG = 1e4
RODS = [((3, 0, 2), (35, LONG, 35), 0.025), ((15, 0, 5), (4, LONG, 4), 0.01), ((-20, 0, -20), (5, LONG, 5), 0.02)]
CUP = [((0, 0, 0), (50, LONG, 50), 0.035), ((0, 0, 0), (49, LONG, 49), -0.035)]


def scanned(offset_mm, error_mm=0.0, tilt_deg=0.0, bodies=RODS, shape=(4, 128), pixel_mm=0.8):
    keys = {"gap_mm": None, "half_cone": False, "detector_turn": 1, "angles_deg": list(range(0, 360, 4))}
    keys |= {"detector_shape": shape, "pixel_mm": (pixel_mm,) * 2, "voxel_mm": (0.72 * pixel_mm,) * 3}
    geometry = Scanner(source_to_detector_mm=900, pivot_mm=250, detector_offset_mm=(0, offset_mm), **keys).build()
    rays = with_detector_moved(geometry, error_mm, tilt_deg).rays(range(shape[0]), (np.arange(4 * shape[1]) - 1.5) / 4)
    views = shadows(rays[0][..., ::-1] - (0, 0, 250), rays[1][..., ::-1], bodies).reshape(-1, *shape, 4).mean(-1)
    counts = np.random.default_rng(0).poisson(5e4 * np.exp(-views))
    return api.Scan(torch.tensor(-np.log(counts / 5e4), dtype=torch.float32), geometry)


@pytest.mark.parametrize(("offset_mm", "error_mm"), [(35, 0), (35, 3), (35, -0.4), (-42, 2), (0, 38)])
def test_the_axis_is_found(offset_mm, error_mm):
    found = find_alignment(scanned(offset_mm, error_mm))
    assert found.axis_offset_mm == pytest.approx(error_mm, abs=0.1)
    assert bool(found.warnings) == bool(error_mm)


def test_the_axis_tilt_is_found():
    bodies = [((3, 0, 2), (33, 22, 38), 0.025), ((15, 8, 5), 4, 0.02), ((-12, -9, -20), 5, 0.02)]
    found = find_alignment(scanned(-35, 2, 2, bodies, (40, 56), 1.8))
    assert (found.axis_offset_mm, found.axis_tilt_deg) == pytest.approx((2, 2), abs=0.3)


def test_an_offset_and_a_flip_apply_to_listed_vectors_as_to_an_arc():
    arc = Scanner(detector_turn=1, pivot_mm=200, gap_mm=None, half_cone=False, detector_shape=(9, 30), pixel_mm=(2, 2))
    listed = replace(arc, vectors=dict(list(arc.build().to_dict().items())[:4]))
    keys = {"detector_offset_mm": (3, -11), "flip_cols": True}
    np.testing.assert_allclose(replace(listed, **keys).build().vectors, replace(arc, **keys).build().vectors, atol=1e-9)


def test_the_default_volume_holds_the_field_and_a_smaller_one_is_reported():
    scan = scanned(35)
    grid = scan.geometry.grid
    assert grid.size_mm[::2] == pytest.approx(2 * (35 + 51.2) * 650 / 900, abs=0.6) and not check_geometry(scan)
    small = scan.geometry.with_grid(Grid((80, 4, 80), grid.voxel_mm, grid.center_mm))
    assert "only a part" in check_geometry(replace(scan, geometry=small))[0]


@pytest.mark.parametrize(("offset_mm", "error_mm", "cols"), [(35, 0, 128), (-35, 3, 128), (0, 4, 200)])
def test_a_cup_is_kept_and_a_faulty_column_beside_it_is_not(offset_mm, error_mm, cols):
    scan = scanned(offset_mm, error_mm, bodies=RODS + CUP, shape=(4, cols))
    assert torch.equal(mend(scan)[0].projections, scan.projections)
    fault = 0.3 * (torch.arange(cols) == cols // 2 + (30 if offset_mm > 0 else -30))
    left = mend(replace(scan, projections=scan.projections + fault))[0].projections - scan.projections
    assert left.mean(0).abs().max() < 0.03
