"""Alignment recovers the motion and the axis that a simulation was given, and leaves still scans alone."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import dbt_lightning as api
from dbt_lightning.correction.alignment.views import find_alignment
from dbt_lightning.correction.field.completion import pad_and_inpaint
from dbt_lightning.correction.field.detector_layout import without_roll
from dbt_lightning.geometry import Scanner
from dbt_lightning.geometry.misalignment import with_detector_moved, with_object_moved
from dbt_lightning.simulation import simulate
from dbt_lightning.simulation.breast import clinical_breast

ORBIT = {
    "source_to_detector_mm": 500, "pivot_mm": 150, "gap_mm": None, "half_cone": False, "detector_turn": 1, "views": 48,
    "first_angle_deg": 0, "last_angle_deg": 352.5, "detector_shape": [56, 80], "pixel_mm": [1.4, 1.4],
    "volume_shape": [64, 40, 64], "voxel_mm": [1, 1, 1],
}  # fmt: skip


def arc(half_deg, views):
    keys = {"first_angle_deg": -half_deg, "last_angle_deg": half_deg, "detector_shape": (76, 150), "pixel_mm": (1, 1)}
    return Scanner(gap_mm=20, views=views, voxel_mm=(2, 1, 1), **keys).build(40)


def scanned(geometry, shifts):
    breast = clinical_breast(geometry, np.random.default_rng(3), (40, 58, 96), lesions=False, gland_percent=(10, 10))
    return replace(simulate(breast, with_object_moved(geometry, shifts), 2e5), geometry=geometry)


@pytest.mark.parametrize("geometry", [arc(7.5, 15), arc(24, 13)], ids=["narrow", "wide"])
def test_random_motion_is_found_but_for_what_passes_for_depth(geometry):
    shifts = np.random.default_rng(0).uniform(-1, 1, (geometry.views, 3)) * (0, 1, 1)
    error = find_alignment(scanned(geometry, shifts)).shifts_mm - shifts
    slopes = np.tan(np.radians(geometry.angles_deg))
    error[:, 2] -= np.polyval(np.polyfit(slopes, error[:, 2], 1), slopes)
    assert error.std(0).max() < 0.06


def test_a_jerk_is_not_taken_for_a_drift(caplog):
    geometry = arc(7.5, 15)
    shifts = np.outer(np.arange(15) > 8, (0, 0, 1.0))
    scan = scanned(geometry, shifts)
    aligned = api.align(scan)
    assert aligned.projections is scan.projections
    np.testing.assert_allclose(aligned.geometry.vectors, with_object_moved(geometry, shifts).vectors, atol=0.1)
    assert "1.0 mm of motion" in caplog.text
    assert api.align(aligned).geometry == aligned.geometry
    assert api.inspect(scan).motion_mm == pytest.approx(1, abs=0.1)
    assert api.inspect(scan, align=False).scan.geometry == geometry


def test_a_still_breast_keeps_its_geometry():
    scan = scanned(geometry := arc(7.5, 15), np.zeros((15, 3)))
    aligned = api.align(scan)
    assert aligned.geometry is geometry
    assert not aligned.warnings


@pytest.mark.parametrize(("forward_mm", "rows"), [(0, 0), (0.3, 1), (2.2, 3)])
def test_tissue_that_motion_brings_from_behind_the_chest_wall_is_left_out(forward_mm, rows):
    geometry = arc(24, 13)
    scan = scanned(geometry, np.zeros((13, 3)))  # so there is tissue in the first row of every view, as in a patient
    moved = with_object_moved(geometry, np.outer(np.arange(13) > 8, (0, forward_mm, 0)))
    padded = pad_and_inpaint(replace(scan, geometry=moved), inpaint_invalid=False, pad_truncated=True)
    assert not padded.margins.any()
    valid = torch.ones(13, 76, 1) if padded.scan.valid is None else padded.scan.valid
    assert (valid[..., 0] == 0).sum(1).tolist() == [0] * 9 + [rows] * 4


@pytest.mark.parametrize(("offset_mm", "tilt_deg"), [(0, 0), (3.0, 0), (-1.5, 1.5), (0, -2.0)])
def test_an_orbits_axis_is_found(offset_mm, tilt_deg):
    found = find_alignment(api.simulate(ORBIT, flaws={"axis_offset_mm": offset_mm, "axis_tilt_deg": tilt_deg}))
    assert found.axis_offset_mm == pytest.approx(offset_mm, abs=0.15)
    assert found.axis_tilt_deg == pytest.approx(tilt_deg, abs=0.25)
    assert bool(found.warnings) == bool(offset_mm or tilt_deg)


@pytest.mark.parametrize("flip", ["flip_rows", "flip_cols"])
def test_views_without_their_roll_are_those_of_an_upright_detector(flip):
    upright = Scanner(**ORBIT | {"views": 4, flip: True}).build()
    z, y, x = np.ix_(*(upright.grid.axis_mm(axis) - upright.volume_center_mm[axis] for axis in range(3)))
    blob = torch.tensor(np.exp(-((z - 9) ** 2 + (y - 5) ** 2 + (x + 12) ** 2) / 40), dtype=torch.float32)
    rolled = with_detector_moved(upright, 0, 4)
    level = without_roll(api.Scan(api.Projector(rolled)(blob), rolled))
    np.testing.assert_allclose(level.geometry.vectors, upright.vectors, atol=1e-9)
    torch.testing.assert_close(level.projections, api.Projector(upright)(blob), atol=0.2, rtol=0)  # the peak is 11


def test_the_command_writes_an_aligned_scan_file(dbt):
    dbt("simulate", "geometry=hologic_dimensions", "geometry.binning=14", "flaws.motion_mm=2", "out=moved.h5")
    assert "mm of motion" in dbt("align", "scan=moved.h5").err
    assert api.read_scan("aligned.h5").geometry != api.read_scan("moved.h5").geometry
    assert "flaws.clips must be" in dbt("simulate", "flaws.clips=-1", ok=False).err
