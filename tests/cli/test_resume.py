import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from dbt_lightning.training import ReconstructionModule
from tests.tiny import QUICK, small

RUN = (
    *small("dir_dbtnet"),
    *QUICK,
    "trainer.max_steps=24",
    "trainer.val_check_interval=10",
    "checkpoint_every_n_steps=3",
)

pytestmark = pytest.mark.slow


def last(run):
    return torch.load(Path(run) / "checkpoints/last.ckpt", weights_only=True)


def in_a_process(*words):
    environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    return subprocess.Popen(
        [sys.executable, "-m", "dbt_lightning", *words],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def at_step(monkeypatch, step, action):
    original = ReconstructionModule.training_step

    def training_step(self, batch, index):
        if self.global_step == step:
            action(self, batch)
        return original(self, batch, index)

    monkeypatch.setattr(ReconstructionModule, "training_step", training_step)


def test_a_killed_run_reaches_the_weights_of_an_unbroken_one(dbt, tmp_path):
    """Adversarial training has the most state to lose."""
    words = ("train", *RUN, "loss=adversarial", "trainer.max_steps=60")
    process = in_a_process(*words, "out=killed")
    while not (tmp_path / "killed/checkpoints/previous.ckpt").exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.02)
    process.kill()
    process.communicate()
    assert 0 < last("killed")["global_step"] < 60
    dbt("train", "resume=killed")
    dbt(*words, "out=whole")
    assert last("killed")["global_step"] == 60
    assert any("critic" in key for key in last("whole")["state_dict"])
    torch.testing.assert_close(last("killed")["state_dict"], last("whole")["state_dict"], rtol=0, atol=1e-6)
    assert "has finished" in dbt("train", "resume=killed").out


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_first(dbt, monkeypatch, number):
    with monkeypatch.context() as patch:
        at_step(patch, 4, lambda *_: os.kill(os.getpid(), number))
        outcome = dbt("train", *RUN, "out=run", ok=False)
    assert outcome.code == 128 + number and "resume=run" in outcome.out
    assert last("run")["global_step"] == 5
    assert json.loads(Path("run/run.json").read_text())["status"] == "interrupted"
    dbt("train", "resume=run")
    dbt("train", *RUN, "out=whole")
    torch.testing.assert_close(last("run")["state_dict"], last("whole")["state_dict"], rtol=0, atol=1e-6)


def test_a_second_ctrl_c_does_not_wait_for_the_step(dbt, monkeypatch):
    at_step(monkeypatch, 4, lambda *_: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    assert dbt("train", *RUN, "out=run", ok=False).code == 130
    assert last("run")["global_step"] == 3


def test_a_nan_loss_stops_the_run_and_keeps_the_last_good_checkpoint(dbt, monkeypatch):
    at_step(monkeypatch, 7, lambda _, batch: batch.target.fill_(float("nan")))
    assert "nan at step 8" in dbt("train", *RUN, "out=run", ok=False).err
    assert last("run")["global_step"] == 6
    assert all(value.isfinite().all() for value in last("run")["state_dict"].values())


def test_a_full_disk_does_not_damage_the_checkpoint(dbt, monkeypatch):
    def half_written(path, data):
        with path.open("wb") as file:
            file.write(data[:1000])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    at_step(monkeypatch, 7, lambda *_: monkeypatch.setattr(Path, "write_bytes", half_written))
    assert "disk is full" in dbt("train", *RUN, "out=run", ok=False).err
    assert last("run")["global_step"] == 6
    assert {path.name for path in Path("run/checkpoints").iterdir()} == {"last.ckpt", "previous.ckpt"}


def test_a_damaged_checkpoint_is_named_with_the_newest_whole_one(dbt):
    dbt("train", *RUN, "trainer.max_steps=8", "trainer.val_check_interval=100", "out=run")
    path = Path("run/checkpoints/last.ckpt")
    path.write_bytes(path.read_bytes()[:5000])
    message = dbt("train", "resume=run", "trainer.max_steps=12", ok=False).err
    assert "last.ckpt is damaged" in message and "best.ckpt, at step 8" in message
    assert "cannot change" in dbt("train", "resume=run", "optimizer.lr=1", ok=False).err


def test_two_ddp_processes_match_one_at_twice_the_batch_also_in_a_sweep(dbt):
    words = ("train", *RUN, "trainer.max_steps=6", "model.bf16=false", "data.val_cases=3")
    dbt(*words, "data.batch_size=4", "out=one")
    dbt(*words, "-m", "data.batch_size=2", "trainer.devices=2", "trainer.strategy=ddp", "out=two")
    torch.testing.assert_close(last("two/job")["state_dict"], last("one")["state_dict"], rtol=0, atol=2e-4)
    scores = [json.loads(Path(run, "run.json").read_text())["val_psnr_db"] for run in ("one", "two/job")]
    assert scores[0] == pytest.approx(scores[1], abs=0.005)
