"""Objects that leave the field, and pixels that measure nothing, for every kind of method."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from dbt_lightning import Projector, Scan, models
from dbt_lightning.correction.field.completion import pad_and_inpaint
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Scanner
from dbt_lightning.models import Method
from dbt_lightning.scan import Detector
from dbt_lightning.simulation import random_breast, simulate
from tests import tiny
from tests.geometries import relative_error
from tests.shapes import cylinders, seen_by_all, slab, within

ITERATIVE = [models.SART(4), models.MLTR(20), models.TV(60), models.FIRST(4, 3), models.DBCN(4)]


def name(model):
    return type(model).__name__


def untrained(kind=models.DIRDBTnet):
    """It starts as a convergent iteration of SART and FBP steps."""
    return kind(iterations=4, filters=4).eval()


def random_tomosynthesis(rng):
    half_arc, pixel, cols = rng.uniform(7, 30), rng.uniform(2.5, 4), int(rng.integers(28, 40))
    slices = int(rng.integers(6, 12))
    scanner = Scanner(
        pivot_mm=rng.uniform(0, 50),
        gap_mm=rng.uniform(10, 25),
        views=int(rng.integers(5, 10)),
        first_angle_deg=-half_arc,
        last_angle_deg=half_arc * rng.uniform(0.6, 1),
        detector_turn=rng.choice([0, 0, 0.28]),
        detector_shape=(10, cols),
        pixel_mm=(pixel, pixel),
        flip_cols=rng.random() < 0.5,
        voxel_mm=(4, pixel, pixel),
        volume_shape=(slices, int(rng.integers(6, 11)), int(cols * rng.choice([0.4, 0.75, 1, 1.2]))),
    )
    return scanner.build(), 4 * (slices - int(rng.integers(3)))


@pytest.mark.parametrize("seed", range(8))
def test_a_slab_without_end_is_right_wherever_all_views_see_it(seed):
    geometry, thickness = random_tomosynthesis(np.random.default_rng(seed))
    scan = slab(geometry, thickness)
    seen = seen_by_all(geometry) & (scan.thickness_mask() > 0)
    for model in ITERATIVE:
        volume = model(scan, Projector(geometry))
        assert (volume[seen] / 0.02 - 1).abs().max() < 0.1, name(model)
        assert volume.max() < 0.03, name(model)


@pytest.mark.parametrize("model", [models.SART(5, subsets=10), models.MLTR(40), models.TV(weight=0.01)], ids=name)
@pytest.mark.parametrize("voxels", [20, 34], ids=["object outside the volume", "within it"])
def test_an_object_a_quarter_wider_than_an_orbits_field_keeps_its_level(model, voxels):
    geometry = tiny.orbit(voxels, 1, 4.0, views=40, detector_shape=(1, 24), pixel_mm=(5, 5))
    with torch.no_grad():
        volume = model(cylinders(geometry, (0.02, (151, -2), (52, 48))), Projector(geometry))[:, 0]
    assert (volume[within(geometry, (150, 0), 38)] / 0.02 - 1).abs().max() < 0.1


def test_a_network_sees_an_orbits_field_as_if_the_detector_were_wider():
    narrow, wide = (tiny.orbit(30, 1, 4.0, views=40, detector_shape=(1, n), pixel_mm=(5, 5)) for n in (24, 32))
    found, expected = (
        Method("net", untrained())(cylinders(g, (0.02, (151, -2), (52, 48))))[:, 0] for g in (narrow, wide)
    )
    field = within(narrow, (150, 0), 38)
    assert relative_error(found[field], expected[field]) < 0.03


def test_an_object_longer_than_an_orbits_volume_does_not_pile_up_at_its_ends():
    geometry = tiny.orbit(16, 4, 6.0, views=24, half_cone=False, detector_shape=(8, 24), pixel_mm=(8, 8))
    volume = models.MLTR(30)(cylinders(geometry, (0.02, (150, 0), (36, 36))), Projector(geometry))
    assert (volume.transpose(0, 1)[:, within(geometry, (150, 0), 26)] / 0.02 - 1).abs().max() < 0.1


NARROW = Scanner(
    views=7, gap_mm=10, detector_shape=(14, 44), pixel_mm=(3, 3), voxel_mm=(4, 3, 3), volume_shape=(8, 12, 32)
)


@pytest.mark.parametrize("model", [models.SART(), untrained(), untrained(models.DBToRX)], ids=name)
def test_an_oblique_view_is_as_true_at_the_axilla_as_elsewhere(model):
    geometry = NARROW.build()
    scan = simulate(random_breast(geometry, 1, recipe="oblique", lesions=False), geometry)
    volume = Method("any", model)(scan)
    edge = scan.label[:, :3][..., [0, 1, -2, -1]]
    assert edge.max() > 0.07  # the muscle
    assert volume.max() < 0.13
    assert relative_error(volume[:, :3][..., [0, 1, -2, -1]], edge) < 0.3


def test_bands_a_start_and_a_watcher_all_keep_to_the_scans_grid():
    geometry = replace(
        NARROW, detector_shape=(110, 44), pixel_mm=(1, 3), voxel_mm=(4, 1, 3), volume_shape=(8, 100, 32)
    ).build()
    scan, shapes = slab(geometry, 32), []
    method = Method("mltr", models.MLTR(2), start=Method("sart", models.SART(1)))
    whole = method.run(scan, lambda _, volume: shapes.append(volume.shape))
    assert shapes == [geometry.volume_shape] * 2
    banded = replace(method, memory_bytes=1.1 * method.needed_bytes(geometry))(scan)
    assert relative_error(banded, whole) < 0.01


@pytest.mark.parametrize("geometry", [NARROW.build(), tiny.dbt(40), tiny.fan(), tiny.orbit()], ids=str)
def test_a_scan_that_holds_its_object_is_left_as_it_is(geometry):
    scans = [simulate(random_breast(geometry, seed), geometry, photons) for seed, photons in enumerate((30, 1e3, None))]
    for scan in (*scans, tiny.random_scan(geometry)):
        assert pad_and_inpaint(scan, inpaint_invalid=True, pad_truncated=True).scan is scan


def collimated(scan, value):
    """A blade that moves over the object with the view, an unlit row, a lost view and a few dead pixels."""
    views, rows, cols = scan.geometry.projection_shape
    valid = torch.rand(views, rows, cols, generator=torch.Generator().manual_seed(0)) > 0.02
    valid &= torch.arange(cols) >= torch.linspace(0.3 * cols, -0.3 * cols, views)[:, None, None]
    valid[1], valid[:, 0] = False, valid[:, 0] & (rows == 1)
    return replace(scan, projections=scan.projections.where(valid, value), valid=valid)


class Plain(models.Reconstructor):
    """A user's own model, which knows nothing of masks."""

    def forward(self, scan, projector):
        lengths = projector(torch.ones(scan.geometry.volume_shape)).clamp(min=10)
        return projector.adjoint(scan.projections / lengths) / projector.adjoint(torch.ones_like(lengths)).clamp(min=1)


@pytest.mark.parametrize(
    "model", [*ITERATIVE, models.FBP(), untrained(), untrained(models.DBToRX), models.UNet(2, 4), Plain()], ids=name
)
@pytest.mark.parametrize("geometry", [NARROW.build(), tiny.orbit(16, 5, 6.0, views=24)], ids=["dbt", "orbit"])
def test_invalid_pixels_neither_reach_the_result_nor_make_tissue(model, geometry):
    scan = simulate(random_breast(geometry, 3, lesions=False), geometry, detector=Detector(0.4))
    with torch.no_grad():
        clean, found, other = (
            model(s, Projector(geometry)) for s in (scan, *(collimated(scan, v) for v in (9, torch.nan)))
        )
    assert torch.equal(found, other)
    assert found.max() < 1.35 * clean.max()
    assert relative_error(found[:, 1:], clean[:, 1:]) < 0.2


def test_a_batch_is_completed_scan_by_scan_and_keeps_its_gradient():
    geometry, model = NARROW.build(), untrained().train()
    scans = [simulate(random_breast(geometry, 1, recipe=recipe), geometry) for recipe in ("oblique", "lobular")]
    batch = Scan(torch.stack([scan.projections for scan in scans]), geometry)
    volumes = model(scan=batch, projector=Projector(geometry))
    for volume, item in zip(volumes, batch.unbind(), strict=True):
        torch.testing.assert_close(volume, model(item, Projector(geometry)), atol=1e-4, rtol=0)
    volumes[0].sum().backward()
    assert model.stages[0].tau.grad.abs().sum() > 0


def test_a_scan_without_a_valid_pixel_is_refused():
    scan = slab(tiny.dbt(), 24)
    with pytest.raises(InputError, match="No valid pixel"):
        models.SART()(replace(scan, valid=scan.projections < 0), Projector(scan.geometry))
