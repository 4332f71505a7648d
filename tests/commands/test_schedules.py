"""A run's length, its learning rates and its validations, also when it is resumed."""

import math
import signal
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf
from pytorch_lightning import Callback, Trainer

from dbt_lightning import Run, train
from dbt_lightning.errors import InputError
from dbt_lightning.models import load_model
from dbt_lightning.training import DBTVolumes, DIRDBTnetModule
from tests import tiny
from tests.commands.test_train import Line, Points, Scaled, last

QUIET = {"enable_progress_bar": False, "accelerator": "cpu", "limit_test_batches": 0}
DATA = DBTVolumes(tiny.dbt(), val_cases=1, batch_size=1, reuse=1)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Watch(Callback):
    def __init__(self, stops=()):
        self.rates, self.validated, self.stops = [], [], stops

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.rates.append(optimizer.param_groups[0]["lr"])
        if trainer.global_step + 1 in self.stops:
            signal.raise_signal(signal.SIGTERM)

    def on_validation_end(self, trainer, _):
        self.validated.append(trainer.global_step)


def run(watch, out="run", **trainer):
    keys = {"optimizer": {"lr": 0.01, "warmup_steps": 0}, "baselines": [], "logger": "none", "resume": "auto"}
    return train(Scaled(), DATA, out=out, callbacks=[watch], trainer=QUIET | trainer, **keys)


def cosine(steps):
    return pytest.approx([0.005 * (1 + math.cos(math.pi * step / steps)) for step in range(steps)])


def test_epochs_have_their_cosine_and_their_last_validation_wherever_they_are_stopped(caplog):
    epochs = {"max_epochs": 3, "limit_train_batches": 4, "accumulate_grad_batches": 2, "check_val_every_n_epoch": 2}
    whole, broken = Watch(), Watch(stops=(1, 2, 4, 5))
    run(whole, "whole", **epochs)
    assert whole.rates == cosine(6) and whole.validated == [4, 6] and "for 6 steps" in caplog.text
    for _ in broken.stops:
        with pytest.raises(SystemExit):
            run(broken, **epochs)
    run(broken, **epochs)
    assert (broken.rates, broken.validated) == (whole.rates, whole.validated)
    assert last("run")["state_dict"] == last("whole")["state_dict"]
    assert last(run(broken, **epochs | {"max_epochs": 4}))["global_step"] == 8 and broken.validated[2:] == [8]


@pytest.mark.parametrize("key", ["max_epochs", "min_epochs", "check_val_every_n_epoch"])
def test_an_endless_stream_has_no_epochs_to_count(key):
    with pytest.raises(InputError, match="limit_train_batches"):
        run(Watch(), **{key: 2})


def test_a_datamodule_with_an_end_trains_by_epochs():
    done = train(Line(), Points(), trainer=QUIET | {"max_epochs": 3}, baselines=[], logger="none")
    assert last(done)["global_step"] == 6
    with pytest.raises(InputError, match="has done 6 steps"):
        done.resume(trainer={"max_epochs": 2})


def test_validation_counts_steps_and_a_run_gets_longer_but_never_shorter():
    watch, keys = Watch(), {"accumulate_grad_batches": 2, "val_check_interval": 2}
    done = run(watch, max_steps=5, **keys)
    assert watch.validated == [2, 4, 5]
    with pytest.raises(InputError, match="has done 5 steps"):
        done.resume(max_steps=2)
    assert done.config["trainer"]["max_steps"] == 5 and done.status == "finished"
    done.resume(max_steps=8)
    assert watch.rates[5:] == pytest.approx(cosine(8).expected[5:]) and watch.validated[3:] == [6, 8]


def test_a_stopped_run_can_end_where_it_stands():
    with pytest.raises(SystemExit):
        run(Watch(stops=[2]), max_steps=9)
    assert run(Watch(), max_steps=2).status == "finished" and Run("run").checkpoint.name == "best.ckpt"


def test_settings_of_any_type_leave_a_checkpoint_that_opens():
    nodes = OmegaConf.create({"optimizer": {"lr": 0.005, "betas": [0.9, 0.95]}, "loss": {"l1": 1}})
    for given in (nodes, {"optimizer": {"algorithm": "adam", "lr": np.float64(0.01), "warmup_steps": np.int64(1)}}):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False, "limit_val_batches": 0}
        trainer = Trainer(max_steps=1, **QUIET, **quiet)
        trainer.fit(DIRDBTnetModule(**tiny.SMALL["dir_dbtnet"], **given), DATA)
        trainer.save_checkpoint("c.ckpt")
        assert load_model("c.ckpt").settings["filters"] == 8

    class Keeps(Line):
        def __init__(self, settings, folder):
            super().__init__()
            self.save_hyperparameters()

    done = train(Keeps(nodes, Path("x")), Points(), max_steps=1, trainer=QUIET, baselines=[], logger="none")
    assert last(done)["hyper_parameters"]["settings"]["optimizer"]["betas"] == [0.9, 0.95]
