"""The recipes of docs/guides/add-a-method.md, as they stand there."""

import json
import sys
from pathlib import Path

import pytest
import torch

import dbt_lightning as api
from dbt_lightning import Projector
from dbt_lightning.io import write_scan
from tests import tiny
from tests.test_manual import python_in, run
from tests.training.test_own_losses import Loaders

CODE = python_in("docs/guides/add-a-method.md").split("   class AcrylicDiscs")[0]
RECIPES = run(CODE)
QUICK = {"max_steps": 2, "logger": "none", "baselines": []}


def test_the_blur_has_an_exact_adjoint_and_explains_blurred_data():
    geometry = tiny.dbt()
    blurred, scan = RECIPES["Blurred"](geometry), tiny.random_scan(geometry)
    forward, back = blurred(scan.label) * scan.projections, scan.label * blurred.adjoint(scan.projections)
    assert forward.sum().item() == pytest.approx(back.sum().item(), rel=1e-10)
    scan = api.Scan(blurred(scan.label).float(), geometry, label=scan.label.float())
    ours, plain = (api.evaluate(["sart"], [scan], projector=kind, validation_cases=0) for kind in (type(blurred), None))
    assert ours["sart"]["psnr_db"] > plain["sart"]["psnr_db"] + 1


def test_python_trains_with_own_physics_losses_and_outputs(tmp_path):
    loss = {"l1": 1, "data": (0.1, RECIPES["projection_loss"])}
    data = {"val_cases": 1, "test_cases": 1}
    model, keys = RECIPES["WithResidual"](2), {"projector": RECIPES["Blurred"], "monitor": "val/loss_data", **QUICK}
    run = api.train(model, tiny.dbt(), loss=loss, data=data, out=tmp_path / "run", **keys)
    assert list(run.metrics) == ["with_residual"] and run.config["objects"] == ["model", "loss", "projector"]
    assert run.resume(max_steps=3).status == "finished"
    assert set(api.reconstruct(api.simulate(tiny.dbt()), run).maps) == {"residual"}


def test_any_data_module_gets_the_comparison(tmp_path):
    class WithTest(Loaders):
        test_dataloader = Loaders.val_dataloader

    data, keys = WithTest(tiny.random_scan(tiny.dbt()).to(torch.float32)), QUICK | {"baselines": ["fbp"]}
    run = api.train(RECIPES["Landweber"](2), data=data, loss=torch.nn.L1Loss(), out=tmp_path / "run", **keys)
    assert set(run.metrics) == {"fbp", "landweber"}


def test_the_command_line_takes_them_by_target_and_trains_without_labels(dbt, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("conf/model").mkdir(parents=True), Path("scans").mkdir()
    Path("conf/recipe_models.py").write_text(CODE)
    Path("conf/model/landweber.yaml").write_text("_target_: recipe_models.Landweber\nsteps: 2\n")
    for seed in range(3):
        write_scan(f"scans/{seed}.h5", api.Scan(api.simulate(tiny.dbt(), seed=seed).projections, tiny.dbt()))
    common = "--config-dir", "conf", "model=landweber", "data=scan_folder", "data.folder=scans", *tiny.QUICK[1:]
    assert "holds no /label" in dbt("train", *common, "out=refused", ok=False).err
    physics = "projector._target_=recipe_models.Blurred"
    dbt("train", *common, "loss._target_=recipe_models.projection_loss", physics, "out=run")
    assert json.loads(Path("run/metrics.json").read_text())["landweber"]["residual"] < 1
    assert "never followed" in dbt("train", "resume=run", "trainer.max_steps=4", ok=False).err
    dbt("reconstruct", "--config-dir", "conf", "scan=scans/0.h5", "checkpoint=run", physics, "pictures=false")
    summed = "loss=l1", "loss.mine._target_=torch.nn.HuberLoss", "loss.mine.delta=0.1", "loss.mine.weight=2"
    dbt("train", "--config-dir", "conf", "model=landweber", *summed, *tiny.QUICK, "out=summed")
    stored = torch.load("summed/checkpoints/last.ckpt", weights_only=True)["hyper_parameters"]["loss"]
    assert stored == {"l1": 1.0, "mine": [2.0, "HuberLoss"]}


def test_the_deepinverse_solver_fits_the_data():
    pytest.importorskip("deepinv", reason="install the extra test-deepinv")
    scan = api.simulate(tiny.dbt())
    projected = Projector(scan.geometry)(api.reconstruct(scan, RECIPES["PlugAndPlay"]()))
    assert (projected - scan.projections).norm() < 0.1 * scan.projections.norm()
