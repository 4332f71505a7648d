"""Drifts and local creep are found in noisy views and undone, and still views are left alone."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import ndimage

import dbt_lightning as api
from dbt_lightning.correction.alignment.views import find_alignment
from dbt_lightning.correction.field.detector_layout import with_columns
from dbt_lightning.correction.mending import mend
from dbt_lightning.geometry import Grid, Scanner
from dbt_lightning.geometry.misalignment import with_object_moved

ARCS = {"narrow": (7.5, 15), "few": (12.5, 9), "wide": (25, 25)}
GRID = Grid.from_corner((15, 110, 160), (2, 0.4, 0.4), (20, -4, -32))


def tissue(creep_mm=(0, 0)):
    """A textured dome that goes on behind the chest wall, with a patch displaced in y and x."""
    z, y, x = np.ix_(*(GRID.axis_mm(axis) for axis in range(3)))
    texture = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(GRID.shape), (0, 1, 1))
    inside = (1 - np.hypot(y / 39, x / 31) - ((z - 35) / 40) ** 2).clip(0, 0.02) / 0.02
    patch = np.exp(-((y - 17) ** 2 + (x - 4) ** 2) / 11**2)
    places = np.indices(GRID.shape) - np.multiply.outer((0, *creep_mm), patch) / 0.4
    moved = ndimage.map_coordinates(0.06 + 0.015 * texture / texture.std(), places, order=1, mode="nearest")
    return torch.from_numpy(inside * moved).float()


@cache
def scanned(arc, drift_mm=0.0, creep_mm=0.0, jerk_mm=0.0):
    half_deg, views = ARCS[arc]
    keys = {"first_angle_deg": -half_deg, "last_angle_deg": half_deg, "detector_shape": (150, 380)}
    geometry = Scanner(gap_mm=20, views=views, pixel_mm=(0.3, 0.3), **keys).build(30)
    time = np.linspace(-0.5, 0.5, views)
    true = with_object_moved(geometry, np.outer(time, (0, drift_mm, 0))).with_grid(GRID)
    if creep_mm or jerk_mm:
        volumes = [tissue((creep_mm * at, jerk_mm * (at > 0.1))) for at in time]
        clean = torch.cat([api.Projector(true.select_views([n]))(volume) for n, volume in enumerate(volumes)])
    else:
        clean = api.Projector(true)(tissue())
    noise = 0.005 * (clean / 2).exp() * torch.randn(clean.shape, generator=torch.manual_seed(0))
    return api.Scan(clean + noise, geometry, thickness_mm=30)


def off_the_detector(scan):
    return with_columns(scan, 150, 380)


def with_invalid_pixels(scan):
    valid = torch.rand(scan.projections.shape, generator=torch.manual_seed(1)) > 0.002
    valid[..., :140] = False
    return replace(scan, projections=scan.projections.where(valid, 9), valid=valid)


def with_noiseless_air(scan):
    return replace(scan, projections=scan.projections * (scan.projections > 0.4))


def too_thin(scan):
    return replace(scan, thickness_mm=25)


@pytest.mark.parametrize(("arc", "drift_mm"), [("narrow", -0.5), ("narrow", 0.3), ("few", 0.5), ("wide", 1.0)])
def test_a_steady_drift_across_the_tubes_travel_is_found(arc, drift_mm):
    found = find_alignment(scanned(arc, drift_mm))
    wanted = np.outer(np.linspace(-0.5, 0.5, ARCS[arc][1]), (0, drift_mm, 0))
    np.testing.assert_allclose(found.shifts_mm, wanted, atol=0.07)
    assert found.field is None


@pytest.mark.parametrize("change", [off_the_detector, with_invalid_pixels, with_noiseless_air, too_thin])
def test_a_flawed_exam_shows_its_drift_and_no_other(change):
    assert find_alignment(change(scanned("narrow", -0.5))).motion_mm == pytest.approx(0.5, abs=0.1)
    for arc in ARCS:
        assert not find_alignment(change(scanned(arc))).warnings


@pytest.mark.parametrize(("arc", "motion"), [("narrow", (1, 0)), ("few", (-1, 0)), ("narrow", (0, 0.8))], ids=str)
def test_a_patch_that_moves_is_put_back(arc, motion):
    still, moving = scanned(arc), scanned(arc, 0, *motion)
    mended, alignment = mend(moving)
    assert alignment.motion_mm == pytest.approx(np.hypot(*motion), abs=0.35)  # the fit rounds off the peak
    before, after = (
        ndimage.gaussian_filter((each.projections - still.projections).numpy(), (0, 1, 1))[:, 35:85, 170:240].std()
        for each in (moving, mended)
    )
    assert after < 0.5 * before
    assert mend(moving, align=False)[0].projections is moving.projections
    assert mend(moving, correct=False)[0].projections is moving.projections
    assert api.align(moving).projections is moving.projections


def test_no_invalid_value_reaches_a_valid_pixel():
    mended, alignment = mend(with_invalid_pixels(scanned("narrow", 0, 1, 0)))
    assert alignment.field
    assert mended.projections[mended.valid].max() < 2.6
