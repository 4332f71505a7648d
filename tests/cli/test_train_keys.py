"""Every key of `dbt train` is obeyed or refused, and those that name the user's own classes work."""

import csv
import json
from pathlib import Path

import pytest
import torch
import yaml

from dbt_lightning import config
from dbt_lightning.commands.training import plan
from dbt_lightning.commands.training.folder import RunFolder
from dbt_lightning.config import composition
from tests.tiny import QUICK, small
from tests.typed import training_config

JOB = (*small("dir_dbtnet"), *QUICK, "trainer.limit_test_batches=0")

OWN = """
from pathlib import Path
from pytorch_lightning import Callback
from dbt_lightning.training import DBTVolumes, ReconstructionModule

class Note(Callback):
    def __init__(self, text):
        self.text = text

    def on_train_end(self, trainer, module):
        Path("note").write_text(f"{self.text} {trainer.global_step} {type(module).__name__}")

class Doubled(ReconstructionModule):
    def training_step(self, batch, index):
        return 2 * super().training_step(batch, index)

class Narrow(DBTVolumes):
    def __init__(self, geometry, photons, detector, seed, batch_size=1, band_rows=None, patch=None, val_cases=1,
                 test_cases=1):
        super().__init__(geometry, photons=photons, val_cases=val_cases, test_cases=test_cases)
"""


@pytest.fixture
def own(tmp_path):
    for name, text in {
        "own_parts.py": OWN,
        "callbacks/note.yaml": "note: {_target_: own_parts.Note, text: done}",
        "module/doubled.yaml": "_target_: own_parts.Doubled",
        "data/narrow.yaml": "defaults: [auto, _self_]\n_target_: own_parts.Narrow",
        "experiment/whole.yaml": "# @package _global_\ndata: {band_rows: null}\noptimizer: {lr: null}",
    }.items():
        (tmp_path / "conf" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "conf" / name).write_text(text)
    return "--config-dir", tmp_path / "conf"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model._target_=dbt_lightning.models.UNet"], "model/NAME.yaml"),
        (["data._target_=dbt_lightning.training.BreastCT"], "data/NAME.yaml"),
        (["hydra.run.dir=there"], "out="),
        (["-m", "hydra.sweep.dir=there"], "out="),
        (["-m", "hydra.job.chdir=true"], "no effect"),
        (["launcher=joblib"], "-m"),
        (["+model.name=unet"], "model=NAME"),
        (["hints.lr=1"], "no key hints"),
        (["thickness_mm=40"], "no like="),
        (["model="], "needs the name"),
        (["seed=0,1"], "Add -m"),
        (["data.bach_size=2"], "'data.batch_size'"),
        (["loss.ssmi=0.1"], "'loss.ssim'"),
        (["callbacks=early_stopping", "callbacks.early_stopping.verbos=true"], "stopping.verbose'"),
        (["-m", "seed=0,1", "trainer.precison=32"], "'trainer.precision'"),
        (["-m", "optimizer.lrr=1,2"], "'optimizer.lr'"),
        (["+logger.project=x"], "logger=none"),
        (["callbacks.x._target_=pathlib.Path"], "must be a Callback"),
        (["callbacks.x._target_=no.Such"], "cannot be loaded (No module named 'no')"),
        (["callbacks=early_stopping", "callbacks.early_stopping.mode=up"], "min, max"),
        (["optimizer._target_=torch.optim.SGD", "+optimizer.momentun=1"], "momentun"),
        (["xray=w_al", "xray.kvp=300"], "xray.kvp"),
    ],
)
def test_a_key_that_cannot_be_obeyed_is_refused(dbt, tmp_path, overrides, message):
    outcome = dbt("train", *QUICK, *overrides, "out=run", ok=False)
    assert message in outcome.err and len(outcome.err.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_an_experiment_wins_over_hints_and_the_command_line_over_both(own):
    whole = training_config(["experiment=whole"], own[1])
    assert (whole["data"]["band_rows"], whole["optimizer"]["lr"]) == (None, 8e-3)
    assert training_config(["experiment=whole", "data.band_rows=4"], own[1])["data"]["band_rows"] == 4
    assert training_config(["geometry=koning_bct", "data.every=2"])["data"]["every"] == 2


@pytest.mark.parametrize("text", ["2024", "a,b", "no", "true", "[L] x=1", "it's ${x}"])
def test_paths_and_names_are_text(text):
    keys = "out", "data.folder", "data.cache_dir", "logger.project", "monitor"
    values = config.flat(training_config(["data=scan_folder", *(f"{key}={text}" for key in keys)]))
    assert [values[key] for key in keys] == [text] * len(keys)


def test_an_added_config_sets_keys_and_a_key_may_refer_to_another(own):
    (own[1] / "site").mkdir()
    (own[1] / "site/ours.yaml").write_text("# @package _global_\nseed: 7\ntrainer: {devices: 2}", "utf-8-sig")
    values = training_config(["+site=ours", "data.fold=${seed}", "model.recompute=true"], own[1])
    assert (values["data"]["fold"], values["trainer"]["devices"], values["model"]["recompute"]) == (7, 2, True)


@pytest.mark.parametrize(("words", "most"), [(["experiment=dir_dbtnet_paper"], 1), (["model=dbtor", "data.fold=1"], 2)])
def test_hydra_composes_again_only_for_what_the_model_chooses(monkeypatch, words, most):
    composed, compose = [], composition.hydra_compose
    monkeypatch.setattr(
        composition, "hydra_compose", lambda name, *a, **k: composed.append(name) or compose(name, *a, **k)
    )
    training_config(words)
    assert composed.count("train") == most


def test_a_mistyped_hint_is_refused(own):
    text = "_target_: dbt_lightning.models.DIRDBTnet\ntraining: {max_step: 5}"
    (own[1] / "model").mkdir()
    (own[1] / "model/typo.yaml").write_text(text)
    with pytest.raises(ValueError, match="Did you mean 'max_steps'"):
        training_config(["model=typo"], own[1])


def test_own_classes_come_from_configs_and_never_from_the_run_folder(dbt, own):
    words = ("callbacks=note", "module=doubled", "data=narrow", "optimizer._target_=torch.optim.SGD", "data.patch=8")
    assert "data.patch has no effect" in dbt("train", *own, *JOB, *words, "+optimizer.momentum=0.5", "out=run").err
    assert Path("note").read_text() == "done 3 Doubled"
    (group,) = torch.load("run/checkpoints/last.ckpt", weights_only=True)["optimizer_states"][0]["param_groups"]
    assert group["momentum"] == 0.5
    longer = ("train", "resume=run", "trainer.max_steps=4")
    assert "own_parts.Note, and an import path" in dbt(*longer, ok=False).err
    assert "torch.optim.SGD, and an import path" in dbt(*longer, *own, ok=False).err
    dbt(*longer, *own, "optimizer._target_=torch.optim.SGD", "callbacks.note.text=again")
    assert Path("note").read_text() == "again 4 Doubled"

    stored = yaml.safe_load(Path("run/config.yaml").read_text())
    for text in ({"_target_": "os.mkdir", "path": "ran"}, "${oc.create:{_target_: os.mkdir, path: ran}}"):
        stored["callbacks"]["note"]["text"] = text
        Path("run/config.yaml").write_text(yaml.safe_dump(stored))
        assert "callbacks.note.text" in dbt(*longer, *own, "optimizer._target_=torch.optim.SGD", ok=False).err
    assert not Path("ran").exists()
    assert "xray" in dbt("train", *own, *JOB, "data=narrow", "xray=w_al", "out=real", ok=False).err


def test_early_stopping_ends_a_run_that_tensorboard_follows(dbt):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    stopping = ("callbacks=early_stopping", "callbacks.early_stopping.min_delta=50", "trainer.val_check_interval=1")
    outcome = dbt("train", *JOB, *stopping, "trainer.max_steps=20", "logger=tensorboard", "out=run")
    state = json.loads(Path("run/run.json").read_text())
    assert "stopped early, at step 4" in outcome.out and (state["status"], state["steps"]) == ("finished", 4)
    logged = events.EventAccumulator("run/tensorboard/version_0").Reload()
    assert max(point.value for point in logged.Scalars("val/psnr_db")) == pytest.approx(state["val_psnr_db"])
    assert logged.Images("val/slices")


def test_a_logger_is_named_by_its_class(dbt):
    words = [word for word in JOB if word != "logger=none"]
    dbt("train", *words, "logger._target_=pytorch_lightning.loggers.CSVLogger", "+logger.name=mine", "out=run")
    assert "val/psnr_db" in Path("run/mine/version_0/metrics.csv").read_text()


def test_a_sweep_takes_files_for_its_geometry(dbt):
    for views in (3, 5):
        Path(f"{views}.yaml").write_text(f"views: {views}\ndetector_shape: [8, 16]\npixel_mm: [8, 8]\ngap_mm: 10\n")
    dbt("train", "-m", *JOB, "geometry=3.yaml,5.yaml", "geometry.binning=1", "out=sweep")
    with Path("sweep/summary.csv").open() as file:
        folders = {row["geometry"]: Path("sweep", row["folder"]) for row in csv.DictReader(file)}
    assert yaml.safe_load((folders["5.yaml"] / "config.yaml").read_text())["geometry"]["views"] == 5


def test_a_count_of_phantoms_that_an_earlier_release_stored_as_text_is_the_same_setting(tmp_path):
    values = training_config(["data.phantoms=9", f"out={tmp_path}"])
    RunFolder(tmp_path).write_config(values | {"data": values["data"] | {"phantoms": "9"}})
    assert plan.make({"data.phantoms": 9, "out": str(tmp_path), "resume": "auto"}).resume
    with pytest.raises(ValueError, match=r"other settings \(data.phantoms\)"):
        plan.make({"data.phantoms": 8, "out": str(tmp_path), "resume": "auto"})
