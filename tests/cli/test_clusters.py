"""Training under Slurm, signals and requeues."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch
from pytorch_lightning.utilities import rank_zero_only

from dbt_lightning.commands.training import plan
from dbt_lightning.commands.training.job import Job
from dbt_lightning.commands.training.trainer import is_a_rank
from dbt_lightning.training import DBTVolumes, ReconstructionModule
from tests import tiny

RUN = ("train", *tiny.small("dir_dbtnet"), *tiny.QUICK, "trainer.limit_test_batches=0")
TASK = {"SLURM_NTASKS": 4, "SLURM_PROCID": 0, "SLURM_LOCALID": 0, "SLURM_JOB_NAME": "dbt"}


def last(run):
    return torch.load(Path(run, "checkpoints/last.ckpt"), weights_only=True)


def set_environment(monkeypatch, values):
    for name, value in values.items():
        monkeypatch.setenv(name, str(value))


@pytest.mark.parametrize(
    ("environment", "cores", "workers"),
    [
        ({}, 64, 4),
        ({"SLURM_NTASKS": 8, "SLURM_CPUS_PER_TASK": 8}, 8, 4),  # bound
        ({"SLURM_NTASKS": 8, "SLURM_CPUS_PER_TASK": 8}, 64, 4),  # not bound
        ({"SLURM_NTASKS": 8, "SLURM_CPUS_ON_NODE": 64}, 8, 4),
        ({"SLURM_NTASKS": 2, "SLURM_CPUS_PER_TASK": 32, "TORCHELASTIC_RUN_ID": "x"}, 32, 2),  # a task for each node
    ],
)
def test_cores_are_divided_among_eight_gpus_once(monkeypatch, environment, cores, workers):
    set_environment(monkeypatch, environment)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    data, strategy = DBTVolumes(tiny.dbt()), SimpleNamespace(root_device=torch.device("cuda"))
    data.trainer = SimpleNamespace(
        strategy=strategy, num_devices=8, global_rank=0, lightning_module=None, precision="32"
    )
    assert data.train_dataloader().num_workers == workers


def test_one_device_trains_alone_among_slurms_tasks(dbt, monkeypatch):
    set_environment(monkeypatch, TASK | {"SLURM_PROCID": 2})
    monkeypatch.setattr(rank_zero_only, "rank", 2)
    assert "trains alone" in dbt(*RUN, "logger=csv").err
    (run,) = Path("runs").iterdir()
    assert last(run)["global_step"] == 3 and (run / "csv/version_0/metrics.csv").exists()
    assert "Slurm started 4 tasks" in dbt(*RUN, "trainer.devices=2", "out=two", ok=False).err


def test_a_batch_script_without_srun_starts_its_own_ranks(monkeypatch):
    set_environment(monkeypatch, TASK | {"ENVIRONMENT": "BATCH"})
    assert not is_a_rank({"accelerator": "cpu", "devices": 4})
    set_environment(monkeypatch, {"SLURM_STEP_ID": 0})
    assert is_a_rank({"accelerator": "cpu", "devices": 4})


def test_jobs_that_start_together_get_folders_of_their_own(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(time, "strftime", lambda _: "now")
    planned = plan.make({"geometry.binning": 32, "logger": "none"})
    assert Job(planned).folder.path != Job(planned).folder.path


@pytest.mark.skipif(not hasattr(signal, "sigtimedwait"), reason="needs Linux")
def test_a_signal_to_the_workers_too_loses_no_step_and_the_same_command_goes_on(dbt, monkeypatch):
    original, others = ReconstructionModule.training_step, psutil.Process().children()
    words = (*RUN, "data.num_workers=2", "out=run", "resume=auto")

    def training_step(self, batch, index):
        if self.global_step == 1:
            workers = [str(child.pid) for child in psutil.Process().children() if child not in others]
            assert len(workers) >= 2
            subprocess.run(["sh", "-c", 'kill -TERM "$@"', "kill", *workers, str(os.getpid())], check=True)
            time.sleep(0.5)
        return original(self, batch, index)

    with monkeypatch.context() as patch:
        patch.setattr(ReconstructionModule, "training_step", training_step)
        assert dbt(*words, ok=False).code == 143
    assert last("run")["global_step"] == 2
    assert "other settings (seed)" in dbt(*words, "seed=1", ok=False).err
    assert "Going on from" in dbt(*words).out and last("run")["global_step"] == 3
    assert "has finished" in dbt(*words).out
    assert "needs out=" in dbt(*RUN, "resume=auto", ok=False).err


def test_resume_auto_takes_a_folder_that_a_kill_left_but_no_other(dbt):
    for folder, name in (("killed", ".lock"), ("other", "metrics.json")):
        Path(folder).mkdir()
        Path(folder, name).touch()
    assert "already exists" in dbt(*RUN, "out=other", "resume=auto", ok=False).err
    dbt(*RUN, "out=killed", "resume=auto", "trainer.max_steps=1")
    assert json.loads(Path("killed/run.json").read_text())["status"] == "finished"


@pytest.mark.skipif(os.name != "posix", reason="needs bash")
def test_the_sbatch_example_is_requeued_only_at_its_time_limit(dbt, tmp_path):
    for name, line in (("srun", 'printf "%s\\n" "$@" > words; exit $CODE'), ("scontrol", 'echo "$@" >> requeued')):
        Path(name).write_text(f"#!/bin/sh\n{line}\n")
        Path(name).chmod(0o755)
    job = {"SLURM_JOB_ID": "7", "SLURM_JOB_NUM_NODES": "1", "SLURM_NTASKS_PER_NODE": "4", "SLURM_CPUS_PER_TASK": "8"}
    for code in (0, 1, 128 + signal.SIGTERM, 128 + signal.SIGUSR2):
        environment = job | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "CODE": str(code)}
        script = Path(__file__).parents[2] / "examples/train.sbatch"
        assert subprocess.run(["bash", script, "seed=1"], env=environment).returncode == code
    assert Path("requeued").read_text() == "requeue 7\n"
    words = Path("words").read_text().split()
    assert "out: runs/slurm-7" in dbt(*words[words.index("train") :], "--cfg", "job").out
