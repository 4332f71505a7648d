import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import dbt_lightning as api
from dbt_lightning.analysis.measures.metrics import psnr_db
from dbt_lightning.commands.training import plan
from dbt_lightning.commands.training.job import Job
from dbt_lightning.commands.training.objects import Objects
from dbt_lightning.io import write_scan
from dbt_lightning.models.checkpoint import Checkpoint, load_model
from tests import tiny

QUICK = [word for word in tiny.QUICK if not word.startswith("geometry")]


@pytest.fixture
def scan(tmp_path):
    geometry = api.scanner("hologic_dimensions", binning=16, first_angle_deg=-5, views=11)
    keys = {"xray": {"name": "w_rh", "kvp": 29}, "detector": "indirect", "photons": 500}
    return api.simulate(geometry, **keys, out=tmp_path / "my scan.h5")


def test_like_takes_the_scanner_tube_and_dose_from_the_scan(dbt, scan):
    words = "init=pretrained:dir_dbtnet", "like='my scan.h5'", "geometry.binning=3", *QUICK, "out=run"
    assert "Like my scan.h5" in dbt("train", *words).out
    data = Job(plan.make({"resume": "run"})).data
    assert np.allclose(data.geometry.vectors, scan.geometry.binned(3).vectors)
    assert (data.source.xray.anode, data.source.xray.filter, data.source.xray.kvp) == ("W", "Rh", 29)
    assert data.source.levels[1] == pytest.approx(500 * 16**2, rel=0.01)
    assert data.source.detector.readout_photons == 16 * scan.detector.readout_photons > 0
    assert "my scan" not in Path("run/config.yaml").read_text() + json.loads(Path("run/run.json").read_text())["name"]
    assert "has finished" in dbt("train", *words, "resume=auto").out


def test_like_takes_the_keys_that_read_a_scan(dbt, scan):
    np.save("views.npy", scan.projections.numpy())
    keys = "geometry=hologic_dimensions", "geometry.views=11", "geometry.first_angle_deg=-5", "thickness_mm=40"
    sizes = "geometry.detector_shape=[104,128]", "geometry.pixel_mm=[2.24,2.24]"
    done = dbt("train", "like=views.npy", *keys, *sizes, "--cfg", "job")
    job = yaml.safe_load(done.out[done.out.index("geometry:") :])
    assert job["geometry"]["views"] == 11 and job["data"]["name"] == "clinical_breasts"
    assert job["xray"]["anode"] == "W"  # the scatter in the air shows that there was a tube
    assert "does not show its dose" in done.err
    assert plan.make({}, objects=Objects(like=scan)).values["xray"]["kvp"] == 29
    assert "nowhere.h5" in dbt("train", "like=nowhere.h5", ok=False).err


@pytest.mark.slow
def test_a_run_that_only_does_harm_keeps_its_parents_weights(dbt):
    words = (
        "init=pretrained:universal2",
        "geometry.binning=24",
        "geometry.volume_shape=[30,160,320]",
        "optimizer._target_=torch.optim.SGD",
        "+optimizer.maximize=true",
        "optimizer.lr=0.1",
        "optimizer.ramp_steps=0",
        *QUICK,
    )
    assert "No step did better" in dbt("train", *words, "out=run").out
    best, last = map(Checkpoint.open, ("run", "run/checkpoints/last.ckpt"))
    parent = load_model("pretrained:universal2").state_dict()
    assert all(torch.equal(best.weights[key], value) for key, value in parent.items())
    assert not all(torch.equal(last.weights[key], value) for key, value in parent.items())
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["universal2"]["psnr_db"] == metrics["universal2_before"]["psnr_db"]
    for name in ("checkpoints/last.ckpt", "metrics.json"):  # as if it was killed before its first save
        Path("run", name).unlink()
    dbt("train", *words, "out=run", "resume=auto")
    again = Checkpoint.open("run/checkpoints/last.ckpt")
    assert Checkpoint.open("run").step == 0
    assert all(torch.equal(again.weights[key], value) for key, value in last.weights.items())


def test_a_run_from_before_the_present_defaults_goes_on_with_its_own(dbt):
    words = *(word for word in tiny.QUICK if not word.startswith("baselines")), *tiny.small("dir_dbtnet"), "out=run"
    dbt("train", *words, "baselines=[fbp]")
    assert "has finished" in dbt("train", *words, "resume=auto").out
    assert "other settings (baselines)" in dbt("train", *words, "baselines=[]", "resume=auto", ok=False).err


def test_fine_tuning_keeps_the_parents_voxels_unless_told_otherwise(tmp_path):
    def binning(parent, **changes):
        return plan.make({"init": f"pretrained:{parent}", **changes}).values["geometry"]["binning"]

    assert binning("dir_dbtnet", geometry="ge_senoclaire") == 6  # from 0.1 mm to 0.6 mm
    assert binning("dir_dbtnet", geometry="ge_senoclaire", **{"geometry.binning": 9}) == 9
    assert binning("universal2", geometry="hologic_dimensions") == 8  # it takes any voxels, and these suit a laptop
    api.simulate(tiny.dbt(pixel=0.2), out=tmp_path / "scans/a.h5")
    assert binning("dir_dbtnet", data="scan_folder", **{"data.folder": str(tmp_path / "scans")}) == 3


def test_the_parent_is_scored_and_kept_as_reconstruct_runs_it(tmp_path):
    scan = api.simulate(tiny.dbt(pixel=1.5), seed=1)
    for name in "abc":
        write_scan(tmp_path / f"scans/{name}.h5", scan)
    data, parent = {"name": "scan_folder", "folder": str(tmp_path / "scans")}, "pretrained:dir_dbtnet"
    harmful = {"optimizer": {"lr": 0.3, "ramp_steps": 0}}
    run = api.train(init=parent, data=data, baselines=[], logger="none", max_steps=1, out=tmp_path / "run", **harmful)
    usual, native = (psnr_db(api.reconstruct(scan, parent, native=each), scan.label) for each in (False, True))
    assert run.metrics["dir_dbtnet_before"]["psnr_db"] == pytest.approx(usual, abs=0.05) and usual > native + 0.5
    assert Checkpoint.open(run.checkpoint).step == 0
    assert psnr_db(api.reconstruct(scan, run), scan.label) == pytest.approx(usual, abs=0.05)
