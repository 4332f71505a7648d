import pytest
import torch

from dbt_lightning import models
from dbt_lightning.errors import InputError
from dbt_lightning.models import Method
from dbt_lightning.simulation import random_breast, simulate
from tests import tiny


@pytest.fixture(scope="module")
def scan():
    geometry = tiny.dbt(rows=200, cols=40, pixel=0.5)
    return simulate(random_breast(geometry, 0), geometry)


@pytest.mark.parametrize(
    "model",
    [models.FBP(), models.MLTR(8), models.SART(2), models.TV(15), tiny.shaken(models.DIRDBTnet(2, 1), size=0.02)],
    ids=lambda m: type(m).__name__,
)
def test_bands_give_nearly_the_whole_result(scan, model):
    whole = Method("m", model)
    budget = 0.6 * whole.needed_bytes(scan.geometry)
    banded = Method("m", model, memory_bytes=budget)
    bands = banded.plan(scan.geometry)
    assert len(bands) > 1
    assert all(banded.needed_bytes(band.geometry) < budget for _, band in bands)
    expected = whole(scan)
    assert (banded(scan) - expected).norm() < 0.01 * expected.norm()


def test_a_budget_that_nothing_fits_is_refused(scan):
    with pytest.raises(InputError, match="memory_gb"):
        Method("m", models.MLTR(), memory_bytes=1e4)(scan)


class Spy(models.Reconstructor):
    def forward(self, scan, projector):
        self.geometry = projector.geometry
        return torch.full(scan.geometry.volume_shape, 0.05) * (scan.thickness_mask() > 0)


@pytest.mark.parametrize(("trained_mm", "runs_at"), [(0.7, 0.5), (0.8, 0.8), (2.0, 2.0), (0.3, 0.3)])
def test_a_model_runs_at_its_own_voxels_if_the_scans_differ_by_half(scan, trained_mm, runs_at, caplog):
    method = Method("spy", Spy(), trained_on=tiny.dbt(pixel=trained_mm))
    volume = method(scan)
    assert method.model.geometry.voxel_mm[2] == pytest.approx(runs_at)
    assert ("own voxel size" in caplog.text) == (runs_at != 0.5)
    torch.testing.assert_close(volume, 0.05 * (scan.thickness_mask() > 0).expand(scan.geometry.volume_shape))


def test_an_iterative_method_goes_on_from_its_start(scan):
    two_more = Method("b", models.MLTR(2), start=Method("a", models.MLTR(3)))
    torch.testing.assert_close(two_more(scan), Method("c", models.MLTR(5))(scan))
