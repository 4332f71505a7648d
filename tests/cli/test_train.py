import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
import yaml

from dbt_lightning import config
from dbt_lightning.cli.main import COMMANDS
from dbt_lightning.commands.training.settings import Training
from dbt_lightning.config import methods
from dbt_lightning.geometry import Scanner
from tests.tiny import QUICK, SMALL, small
from tests.typed import training_config

NETWORK = small("dir_dbtnet")


def weights(path):
    return torch.load(path, weights_only=True)["state_dict"]


def test_a_run_leaves_its_folder_and_a_table(dbt, tmp_path):
    outcome = dbt(
        "train",
        *NETWORK,
        *QUICK,
        "baselines=[fbp,mltr]",
        "logger=csv",
        "trainer.log_every_n_steps=1",
        "out=a run, [é]=1",
    )
    run = tmp_path / "a run, [é]=1"
    metrics = json.loads((run / "metrics.json").read_text())
    assert set(metrics) == {"fbp", "mltr", "dir_dbtnet"}
    assert all(5 < scores["psnr_db"] < 40 and 0 < scores["ssim"] < 1 for scores in metrics.values())
    assert f"{metrics['mltr']['psnr_db']:.2f}" in outcome.out
    assert "dbt_volumes" in outcome.out
    assert "Training" in (run / "report.html").read_text()
    assert yaml.safe_load((run / "config.yaml").read_text())["trainer"]["max_steps"] == 3
    assert "train/loss" in next(run.glob("csv/*/metrics.csv")).read_text()
    for name in ("last", "best"):
        assert torch.load(run / "checkpoints" / f"{name}.ckpt", weights_only=True)["global_step"] == 3
    assert "overwrite=true" in dbt("train", *QUICK, f"out={run}", ok=False).err
    (run / "notes.txt").write_text("mine")
    dbt(
        "train",
        *NETWORK,
        *QUICK,
        f"out={run}",
        "overwrite=true",
        "trainer.limit_val_batches=0",
        "trainer.limit_test_batches=0",
    )
    assert (run / "notes.txt").exists() and (run / "checkpoints/best.ckpt").exists()


@pytest.mark.parametrize(
    ("group", "name"),
    [
        (group, name)
        for group in ("experiment", "geometry", "optimizer", "loss", "logger", "trainer", "detector", "data")
        for name in config.choices(group)
    ],
)
def test_every_config_composes_and_fits_its_class(group, name):
    extra = ["data.folder=x"] if name.endswith("_folder") else []
    values = training_config([f"{group}={name}", *extra]) | {"out": "x"}
    job = config.build(Training, values)
    if group == "experiment":
        with torch.device("meta"):
            model = config.build(methods.model_class(job.model["name"], None), methods.settings_in(job.model))
        model.check(job.geometry.build())
    assert job.geometry.binning >= 1 and job.optimizer["lr"] > 0 and job.trainer["max_steps"] > 0


@pytest.mark.parametrize("name", config.choices("model"))
def test_every_model_config_builds(name):
    node = methods.named_config("model", name, None)
    model = config.build(methods.class_in(node, "model"), methods.settings_in(node))
    assert model.is_learned == (name in {*SMALL, "disc_net", "universal2"})
    if not model.is_learned:
        assert model.settings == type(model)().settings  # Python and the command line share their defaults


def test_a_slice_wise_model_reuses_a_volume_often_but_not_a_single_slice():
    volumes, slices = (training_config(["model=unet", f"geometry={g}"]) for g in ("mammo890i", "dbtor_fan"))
    assert (volumes["data"]["reuse"], slices["data"]["reuse"]) == (40, None)


def test_the_quickstart_and_the_papers_settings_are_the_interfaces():
    bare, paper = (training_config(overrides) for overrides in ([], ["experiment=dir_dbtnet_paper"]))
    assert bare == training_config(["experiment=quickstart"])
    assert (bare["model"]["name"], bare["geometry"]["name"], bare["geometry"]["binning"]) == (
        "dir_dbtnet",
        "mammo890i",
        8,
    )
    assert config.build(Scanner, paper["geometry"]).build().volume_shape == (30, 512, 1024)
    assert (paper["model"]["iterations"], paper["model"]["x_steps"], paper["optimizer"]["lr"]) == (10, 5, 1e-5)
    assert paper["data"]["band_rows"] is None


@pytest.mark.parametrize(
    ("name", "geometry", "loss"),
    [
        ("dir_dbtnet", "dbtor_fan", "ssim"),
        ("dir_dbtnet", "koning_bct", "[mse,l1]"),
        ("lpd", "dbtor_fan", "l1_ssim"),
        ("dbtor_x", "fda_dbt", "l1"),
        ("unet", "mammo890i", "adversarial"),
        ("red_cnn", "dbtor_fan", "mse"),
        ("ms_rdn", "koning_bct", "l1"),
        ("dngan", "mammo890i", "adversarial"),
    ],
)
@pytest.mark.slow
def test_models_cross_geometries_and_losses(dbt, tmp_path, name, geometry, loss):
    coarse = ["geometry.binning=64"] if geometry == "koning_bct" else []
    dbt("train", *small(name), f"geometry={geometry}", f"loss={loss}", *QUICK, *coarse, "data.batch_size=1", "out=run")
    assert np.isfinite(json.loads((tmp_path / "run/metrics.json").read_text())[name]["psnr_db"])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model=dir_dbtnt"], "dir_dbtnet"),
        (["model.iteration=3"], "model.iterations"),
        (["model.iterations=many"], "model.iterations"),
        (["trainer.max_stps=3"], "max_steps"),
        (["trainer.precision=7"], "precision"),
        (["trainer.max_steps=0"], "max_steps"),
        (["optimizer.lr=-1"], "optimizer.lr"),
        (["data.batch_size=0"], "batch_size"),
        (["geometry.gap_mm=680"], "inside the volume"),
        (["geometry.volume_center_mm=[40,-300,0]"], "No ray meets"),
        (["model=dbtor", "geometry=mammo890i"], "dbtor_x"),
        (["model=dngan", "geometry=dbtor_fan"], "2D"),
        (["data=breast_ct"], "orbit"),
        (["model=mltr"], "nothing to train"),
        (["init=nowhere.ckpt"], "nowhere.ckpt"),
        (["data=phantom_folder"], "data.folder"),
        (["freeze=[cnm]"], "cnn"),
        (["loss=mse,l1"], "-m"),
    ],
)
def test_mistakes_get_one_message_and_leave_nothing(dbt, tmp_path, overrides, message):
    outcome = dbt("train", *QUICK, *overrides, "out=run", ok=False)
    assert message in outcome.err and len(outcome.err.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_help_lists_the_commands_without_loading_pytorch():
    script = "import sys; from dbt_lightning.cli.main import main; main(['--help']); assert 'torch' not in sys.modules"
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert all(command in shown for command in COMMANDS)


@pytest.mark.slow
def test_fine_tuning_takes_the_model_from_the_checkpoint(dbt, tmp_path):
    dbt("train", *NETWORK, *QUICK, "out=parent")
    outcome = dbt(
        "train",
        "init=parent",
        "geometry=hologic_dimensions",
        *QUICK,
        "geometry.binning=64",
        "freeze=[cnn]",
        "out=child",
    )
    assert all(word in outcome.out for word in ("Loaded", "Rescaled", "Fresh", "Frozen"))
    before, after = (weights(tmp_path / run / "checkpoints/best.ckpt") for run in ("parent", "child"))
    assert all(torch.equal(before[key], after[key]) for key in before if ".cnn." in key)
    assert not torch.equal(before["model.stages.1.tau"], after["model.stages.1.tau"])
    assert set(json.loads((tmp_path / "child/metrics.json").read_text())) == {"dir_dbtnet", "dir_dbtnet_before"}
    assert json.loads((tmp_path / "child/run.json").read_text())["parent"] == "parent"
    assert "architecture" in dbt("train", "init=parent", "model=unet", *QUICK, "out=x", ok=False).err
    assert "model.filters=4" in dbt("train", "init=parent", "model.filters=4", *QUICK, "out=x", ok=False).err
    shutil.rmtree(tmp_path / "parent")
    dbt("train", "resume=child", "trainer.max_steps=5")


def test_single_slice_weights_start_a_multi_slice_network(dbt):
    dbt("train", *small("ms_rdn"), "model.slices=1", "geometry=dbtor_fan", *QUICK, "out=one")
    assert (
        "repeated over 5 slices"
        in dbt("train", "init=one", "model.slices=5", "geometry=mammo890i", *QUICK, "out=five").out
    )
    assert (
        "architecture"
        in dbt("train", "init=five", "model.slices=3", "geometry=mammo890i", *QUICK, "out=x", ok=False).err
    )


def test_a_model_from_outside_needs_one_class_and_one_yaml_file(dbt, tmp_path, request):
    """The class and the file are those of docs/guides/add-a-method.md."""
    page = (request.config.rootpath / "docs/guides/add-a-method.md").read_text()
    (tmp_path / "my_conf/model").mkdir(parents=True)
    (tmp_path / "my_conf/my_models.py").write_text(page.split("```python\n")[1].split("```")[0])
    (tmp_path / "my_conf/model/landweber.yaml").write_text(page.split("```yaml\n")[1].split("```")[0])
    dbt("train", "--config-dir", "my_conf", "model=landweber", "model.steps=2", *QUICK, "out=run")
    dbt("simulate", "geometry.binning=32", "out=scan.h5")
    dbt("reconstruct", "--config-dir", "my_conf", "scan=scan.h5", "checkpoint=run", "out=v.npy")
    assert np.load(tmp_path / "v.npy").max() > 0
    missing = dbt("reconstruct", "scan=scan.h5", "checkpoint=run", "out=w.npy", ok=False).err
    assert "model/landweber.yaml" in missing and "--config-dir" in missing
