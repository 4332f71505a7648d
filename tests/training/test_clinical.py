import numpy as np
import pytest
import torch

import dbt_lightning as api
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.simulation import random_breast
from dbt_lightning.simulation.outline import Outline
from dbt_lightning.training import ClinicalBreasts, ManyScanners
from dbt_lightning.xray import XRay
from tests import tiny

COARSE = api.scanner("ge_senoclaire", binning=50)


def test_the_scanners_span_the_stated_ranges():
    scanners = [ManyScanners(COARSE).vary(np.random.default_rng(seed)) for seed in range(200)]
    angles = [np.sort(scanner.angles_deg) for scanner in scanners]
    arcs, depths = [np.ptp(each) for each in angles], [scanner.grid.size_mm[0] for scanner in scanners]
    assert (min(arcs), max(arcs)) == pytest.approx((15, 60))
    assert {len(each) for each in angles} == set(range(9, 26))
    assert min(depths) <= 30 and max(depths) >= 90
    for has in (
        [abs(each[0] + each[-1]) > 1 for each in angles],
        [np.ptp(np.diff(each)) > 0.1 for each in angles],
        [np.ptp(scanner.col_step_mm[:, 0]) > 0 for scanner in scanners],
    ):
        assert 0.1 < np.mean(has) < 0.5


def test_a_batch_is_corrected_and_its_thickness_is_sometimes_misreported():
    data, exact = (
        ManyScanners(COARSE, xray=XRay(anode="any"), reuse=1, **more) for more in ({}, {"thickness_error_mm": 0})
    )
    batches = [(data.batch(step), exact.batch(step)) for step in range(6)]
    assert all(batch.inputs.corrected for batch, _ in batches)
    assert len({batch.inputs.geometry for batch, _ in batches}) == 6
    errors = torch.cat([told.inputs.thickness_mm - true.inputs.thickness_mm for told, true in batches]).abs()
    assert errors.min() == 0 and 0.5 < errors.max() <= 3


def test_one_scanner_keeps_its_views_and_pixels():
    geometry = api.scanner("hologic_dimensions", binning=32)
    for seed in range(5):
        varied = ClinicalBreasts(geometry).vary(np.random.default_rng(seed))
        shift = geometry.pixel_of([varied.volume_center_mm]) - varied.pixel_of([varied.volume_center_mm])
        assert np.allclose(shift, shift[0, 0].round()) and np.array_equal(varied.source_mm, geometry.source_mm)


@pytest.mark.parametrize("name", ["dir_dbtnet", "unet"])
def test_other_families_train_across_scanners(dbt, name):
    assert "many_scanners" in dbt("train", *tiny.small(name), "data=many_scanners", *tiny.QUICK).out


def test_a_tilted_paddle_leaves_the_breast_thinner_toward_the_nipple():
    geometry = api.scanner("ge_senoclaire", binning=10)
    breast = next(
        b for seed in range(99) if (b := random_breast(geometry, seed, recipe="clinical")).outline.droop > 0.04
    )
    z, _, x = breast.outline.center_mm
    columns = (Grid((400, 1, 1), (0.25, 1, 1), (z, y, x)) for y in (2, 22))
    near, far = (0.25 * (breast.tissues(column) > 0).sum() for column in columns)
    assert near - far == pytest.approx(20 * breast.outline.droop, abs=0.3)


def test_the_outlines_cover_patients(shared_data):
    def table(name):
        return np.loadtxt(shared_data / f"breast_shapes/{name}.csv", delimiter=",")

    def ours(thickness, rng):
        outline = Outline.clinical(
            Grid((1, 1, 1), (thickness, 200, 200), (thickness / 2, 100, 0)), (thickness, 100, 200), rng
        )
        z, y = np.linspace(0.5, thickness - 0.5, 30)[:, None], np.arange(0, 130, 0.5)
        return 0.5 * (outline.in_plane(y, 0 * y) + outline.in_depth(z, y, 0 * y) <= 1).sum(1)

    def recess(profiles):
        """How far short of the widest section the breast meets the support, and the paddle."""
        return np.array([profile.max() - profile[[0, -1]] for profile in profiles])

    rng, components = np.random.default_rng(0), np.stack([table(f"PCA{n}")[128] for n in range(1, 16)])
    for thickness in (30, 55, 80):
        weights = rng.normal(*table("PCA_normal_fit").T, (200, 15))
        weights[:, 0] = 3.1988 * thickness - 194.0606
        theirs = recess(200 * (table("PCAmean")[128] + weights @ components))
        low, high = np.percentile(recess([ours(thickness, rng) for _ in range(200)]), [0.5, 99.5], axis=0)
        assert ((theirs >= low - 1) & (theirs <= high + 1)).mean() > 0.9


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(InputError, match="limited arc"):
        ClinicalBreasts(tiny.orbit())
    with pytest.raises(InputError, match=r"data\.arcs_deg"):
        ManyScanners(COARSE, arcs_deg=(60, 15))
