"""The shipped models, on objects that they never saw."""

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from skimage.filters import threshold_otsu

from dbt_lightning import models
from dbt_lightning.analysis.measures.metrics import interior_psnr_db, psnr_db
from dbt_lightning.models.checkpoint import PRETRAINED, Checkpoint
from dbt_lightning.simulation import random_breast, simulate
from tests import tiny
from tests.typed import training_config

DBT = "geometry=hologic_dimensions", "geometry.binning=64", "geometry.volume_shape=[12,768,1536]"
FAN = "geometry=dbtor_fan", "geometry.binning=20", "geometry.views=15"
CT = "geometry=koning_bct", "geometry.binning=32", "geometry.volume_shape=[768,192,768]", "geometry.views=45"
OTHER_GEOMETRIES = {"dir_dbtnet2": DBT, "dbtor_x": DBT, "dbtor2": FAN, "unet": FAN, "ms_rdn": CT, "red_cnn": CT}


def test_the_checkpoints_stay_small():
    assert sum(path.stat().st_size for path in PRETRAINED.rglob("*.ckpt")) < 20e6
    assert (PRETRAINED / "universal2.ckpt").stat().st_size < 8e6
    assert 0 < sum(path.stat().st_size for path in PRETRAINED.glob("dngan/*.ckpt")) < 2e6
    assert all((PRETRAINED / f"{name}.ckpt").stat().st_size < 3e6 for name in OTHER_GEOMETRIES)


@pytest.mark.parametrize("name", ["dir_dbtnet", "dbtor", "htc2022", "dngan", *OTHER_GEOMETRIES])
def test_each_was_made_by_its_experiment(name):
    checkpoint = Checkpoint.open(f"pretrained:{name}")
    job = training_config(["experiment=dngan_suite" if name == "dngan" else f"experiment=pretrained_{name}"])
    assert job["model"] == {"name": checkpoint.name, **checkpoint.settings}
    assert checkpoint.geometry.binning == job["geometry"]["binning"]
    assert checkpoint.ranges
    assert 0 < checkpoint.step <= job["trainer"]["max_steps"]


@pytest.mark.parametrize("name", ["dir_dbtnet", "dbtor"])
def test_it_beats_mltr_on_a_breast_from_another_generator(name):
    checkpoint = Checkpoint.open(f"pretrained:{name}")
    geometry = checkpoint.geometry
    scan = simulate(random_breast(geometry, 0, recipe="swirled"), geometry)
    ours, theirs = (models.Method("m", model)(scan) for model in (checkpoint.build(), models.MLTR()))
    assert psnr_db(ours, scan.label) > psnr_db(theirs, scan.label) + 2
    assert interior_psnr_db(ours, scan.label, geometry.grid) > interior_psnr_db(theirs, scan.label, geometry.grid) + 1


@pytest.mark.parametrize("name", OTHER_GEOMETRIES)
def test_it_is_fine_tuned_on_another_geometry(dbt, name):
    quick = [word for word in tiny.QUICK if not word.startswith("geometry")]
    dbt("train", f"init=pretrained:{name}", *OTHER_GEOMETRIES[name], *quick, "trainer.limit_test_batches=0", "out=run")
    parent, child = map(Checkpoint.open, (f"pretrained:{name}", "run/checkpoints/last.ckpt"))
    assert child.geometry != parent.geometry
    before, after = (
        torch.cat([each.weights[key].flatten().float() for key, _ in parent.build().named_parameters()])
        for each in (parent, child)
    )
    assert 0 < (after - before).norm() < 0.2 * before.norm()


def test_training_on_simulated_discs_carries_over_to_a_measured_one(dbt, shared_data):
    dbt(
        "reconstruct",
        f"scan={shared_data / 'htc2022/ta_60deg.mat'}",
        "checkpoint=pretrained:htc2022",
        "model.passes=1",
        "out=v.npy",
    )
    image = np.load("v.npy")[:, 0]
    truth = imread(shared_data / "htc2022/ta_truth.png").reshape(512, 512, -1)[..., 0] > 0.5
    assert np.corrcoef((image > threshold_otsu(image)).ravel(), truth.ravel())[0, 1] > 0.97  # Matthews' correlation
    assert 0.03 < np.median(image[truth]) < 0.04  # per mm
