import json
import signal
from functools import partial
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Callback, LightningDataModule, LightningModule
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

from dbt_lightning import Projector, Run, config, train
from dbt_lightning.config.methods import trained_method
from dbt_lightning.errors import InputError
from dbt_lightning.models import DIRDBTnet, Reconstructor, load_model
from dbt_lightning.training import DBTVolumes
from tests import tiny

KEYS = {
    "baselines": [],
    "logger": "none",
    "max_steps": 3,
    "trainer": {"enable_progress_bar": False, "accelerator": "cpu"},
}
CASES = {"val_cases": 1, "test_cases": 1}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def last(run):
    return torch.load(Path(run, "checkpoints/last.ckpt"), weights_only=True)


class Steps(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, *_):
        self.seen.append(trainer.global_step)


class Scaled(Reconstructor):
    def __init__(self, start: float = 0.1):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(start))

    def forward(self, scan, projector):
        return self.gain * projector.adjoint(scan.projections) / 1000


def test_the_function_gives_what_the_command_gives(dbt):
    dbt("train", *tiny.small("dir_dbtnet"), *tiny.QUICK, "loss=l1", "out=typed")
    geometry, steps = config.scanner("mammo890i", binning=32).build(), Steps()
    model = {"name": "dir_dbtnet", **tiny.SMALL["dir_dbtnet"]}
    run = train(model, geometry, data=CASES, loss="l1", out="a, [b]=${c}", callbacks=[steps], **KEYS)
    assert steps.seen == [1, 2, 3]
    torch.testing.assert_close(last(run)["state_dict"], last("typed")["state_dict"], rtol=0, atol=0)
    assert Run("typed").metrics == json.loads(Path("typed/metrics.json").read_text())
    assert run.metrics["dir_dbtnet"]["psnr_db"] == Run("typed").metrics["dir_dbtnet"]["psnr_db"]
    assert trained_method(run).trained_on == geometry and load_model(run).settings["filters"] == 8
    assert run.checkpoint.name == "best.ckpt" and run.report.is_file()
    assert f"{run.metrics['dir_dbtnet']['psnr_db']:.4g}" in run._repr_html_()

    assert run.resume(max_steps=4).config["trainer"]["max_steps"] == 4 and steps.seen[3:] == [4]
    assert "without the callbacks" in dbt("train", f"resume={run}", "trainer.max_steps=5").err
    dbt("train", "resume=typed", "trainer.max_steps=4")
    Run("typed").resume(max_steps=5)
    torch.testing.assert_close(last(run)["state_dict"], last("typed")["state_dict"], rtol=0, atol=0)
    assert "dir_dbtnet_before" in train(init=run, geometry=geometry, data=CASES, **KEYS).metrics


def test_a_model_a_datamodule_an_optimiser_and_a_logger_may_be_objects(dbt):
    model, data, sgd = Scaled(), DBTVolumes(tiny.dbt(), **CASES), partial(torch.optim.SGD, momentum=0.5)
    keys = KEYS | {"logger": CSVLogger("logs"), "callbacks": [ModelCheckpoint("own"), "early_stopping"]}
    run = train(model, data, optimizer=sgd, out="run", **keys)
    assert model.gain != 0.1 and trained_method(run).model.gain == model.gain and "scaled" in run.metrics
    assert last(run)["optimizer_states"][0]["param_groups"][0]["momentum"] == 0.5
    assert "val/psnr_db" in next(Path("logs").rglob("metrics.csv")).read_text() and list(Path("own").glob("*.ckpt"))
    assert "data, model, optimizer" in dbt("train", "resume=run", "trainer.max_steps=4", ok=False).err
    Run("run").resume(model=Scaled(), data=data, optimizer=sgd, max_steps=4)
    assert last(run)["global_step"] == 4


class Unsupervised(LightningModule):
    """It fits the projections, with its own optimisation, and has no validation."""

    def __init__(self):
        super().__init__()
        self.model, self.automatic_optimization = DIRDBTnet(**tiny.SMALL["dir_dbtnet"]), False

    def training_step(self, batch, _):
        projector = Projector(batch.inputs.geometry)
        self.optimizers().zero_grad()
        self.manual_backward(
            (projector(self.model(batch.inputs, projector)) - batch.inputs.projections).square().mean()
        )
        self.optimizers().step()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


def test_a_lightning_module_of_ones_own_leaves_a_checkpoint_that_opens():
    module = Unsupervised()
    before = {key: value.clone() for key, value in module.model.state_dict().items()}
    run = train(module, tiny.dbt(), data=CASES, **KEYS)
    after = load_model(run).state_dict()
    torch.testing.assert_close(after, module.model.state_dict())
    assert any(not torch.equal(before[key], after[key]) for key in before) and "dir_dbtnet" in run.metrics


class Line(LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)

    def training_step(self, batch, _):
        return (self.layer(batch) - 2 * batch).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


class Points(LightningDataModule):
    def train_dataloader(self):
        return torch.utils.data.DataLoader(torch.ones(2, 1))


def test_any_module_trains_on_any_datamodule():
    run = train(Line(), Points(), **KEYS)
    assert run.metrics == {} and last(run.resume(max_steps=5))["global_step"] == 5


@pytest.mark.parametrize(
    ("arguments", "keys", "message"),
    [
        (["dir_dbtnt"], {}, "dir_dbtnet"),
        ([], {"sed": 1}, "seed"),
        ([torch.nn.Linear(1, 1)], {}, "not a Linear"),
        ([Scaled(), tiny.dbt()], {"geometry.binning": 2}, "on the object"),
        ([Scaled(), DBTVolumes(tiny.dbt())], {"photons": 100}, "on the object"),
        ([Line(), Points()], {"loss": "l1"}, "on the object"),
        ([Scaled(), tiny.dbt()], {"trainer": {"devices": 2, "accelerator": "cpu"}}, "torchrun"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(arguments, keys, message):
    with pytest.raises(InputError, match=message):
        train(*arguments, **KEYS | keys)
    assert not list(Path().iterdir())


def test_an_unfinished_run_has_no_metrics():
    class Interrupt(Callback):
        def on_train_batch_start(self, *_):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        train(Scaled(), tiny.dbt(), out="run", callbacks=[Interrupt()], **KEYS)
    assert Run("run").status == "interrupted" and "interrupted" in Run("run")._repr_html_()
    with pytest.raises(InputError, match="Resume it"):
        _ = Run("run").metrics
    with pytest.raises(InputError, match="not a run folder"):
        Run(".")
