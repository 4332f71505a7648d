"""The shipped models, on objects that they never saw."""

import numpy as np
import pytest
from matplotlib.image import imread
from skimage.filters import threshold_otsu

from dbt_lightning import models
from dbt_lightning.analysis.measures.metrics import interior_psnr_db, psnr_db
from dbt_lightning.models.checkpoint import PRETRAINED, Checkpoint
from dbt_lightning.simulation import random_breast, simulate
from dbt_lightning.workflows.training import plan


def test_the_checkpoints_stay_small():
    assert sum(path.stat().st_size for path in PRETRAINED.rglob("*.ckpt")) < 20e6
    assert (PRETRAINED / "universal.ckpt").stat().st_size < 8e6
    assert 0 < sum(path.stat().st_size for path in PRETRAINED.glob("dngan/*.ckpt")) < 2e6


@pytest.mark.parametrize("name", ["universal", "dir_dbtnet", "dbtor", "htc2022", "dngan"])
def test_each_was_made_by_its_experiment(name):
    checkpoint = Checkpoint.open(f"pretrained:{name}")
    job = plan.resolve(["experiment=dngan_suite" if name == "dngan" else f"experiment=pretrained_{name}"])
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
