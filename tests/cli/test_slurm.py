"""A sweep, a trial and a requeued run on a real Slurm of one node, which these tests start on the loopback address.

`make test-slurm` runs them. They need root, and Debian's slurmctld, slurmd, slurm-client and munge.
"""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch

from tests.commands.test_trial import WORDS

EXAMPLE = Path(__file__).parents[2] / "examples" / "train.sbatch"
TINY = (
    "geometry.binning=32", "model.iterations=1", "model.filters=2", "baselines=[]", "logger=none", "data.num_workers=0",
    "trainer.limit_val_batches=1", "trainer.limit_test_batches=1",
)  # fmt: skip

pytestmark = pytest.mark.skipif(not os.environ.get("DBT_TEST_SLURM"), reason="`make test-slurm` runs these")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.3)
    return True


def run(*command):
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture(scope="module", autouse=True)
def slurm():
    if not all(map(shutil.which, ("slurmctld", "slurmd", "munged", "sbatch"))) or os.geteuid():
        pytest.skip("this needs root, and Slurm's and MUNGE's programs")
    with ExitStack() as stack:
        home, host = Path(stack.enter_context(tempfile.TemporaryDirectory())), socket.gethostname().split(".")[0]
        home.chmod(0o755)
        settings = {
            "ClusterName": "tests", "SlurmctldHost": f"{host}(127.0.0.1)", "SlurmctldPort": free_port(),
            "SlurmdPort": free_port(), "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny", "SlurmUser": "root",
            "AuthInfo": f"socket={home}/auth,cred_expire=5", "ProctrackType": "proctrack/linuxproc",
            "SelectType": "select/cons_tres", "SelectTypeParameters": "CR_CPU", "SlurmdParameters": "config_overrides",
            "SchedulerParameters": "sched_interval=1,batch_sched_delay=0", "MpiDefault": "none",
            "StateSaveLocation": home, "SlurmdSpoolDir": home / "spool", "SlurmctldPidFile": home / "controller.pid",
            "SlurmdPidFile": home / "node.pid", "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=256000",
            "PartitionName": "main Nodes=ALL Default=YES",
        }  # fmt: skip
        (home / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        (home / "key").write_bytes(os.urandom(128))
        (home / "key").chmod(0o600)
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        patch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
        patch.setenv("OMP_NUM_THREADS", "1")
        files = (
            f"--{name}={home}/{file}" for name, file in (("key-file", "key"), ("socket", "auth"), ("pid-file", "pid"))
        )
        for command in (
            ["munged", "-F", "-f", *files, f"--seed-file={home}/seed"],
            ["slurmctld", "-D"],
            ["slurmd", "-D"],
        ):
            daemon = stack.enter_context(
                subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            )
            stack.callback(daemon.terminate)
            wait_for((home / "auth").exists, 5)
        if not wait_for(lambda: "idle\n" in run("sinfo", "-h", "-o", "%T").stdout, 30):
            pytest.skip("Slurm does not start on this machine")
        stack.callback(run, "scancel", "--user=root")
        yield


def test_a_sweep_on_cpus_asks_for_no_gpu_and_one_on_gpus_gets_advice(dbt):
    words = "train", "-m", "launcher=slurm", "seed=0,1", "trainer.max_steps=2", *TINY
    assert "trainer.accelerator=cpu" in dbt(*words, "out=refused", ok=False).err
    dbt(*words, "trainer.accelerator=cpu", "out=sweep")
    assert len(list(Path("sweep").glob("*/metrics.json"))) == 2


def test_a_cohort_and_a_trial_spread_their_cases(dbt):
    for name in "ab":
        dbt("simulate", "geometry.binning=32", f"out={name}.h5")
    dbt("reconstruct", "scan=[a.h5,b.h5]", "model=fbp", "launcher=slurm", "out=volumes")
    assert Path("volumes/summary.csv").read_text().count(",done,") == 2
    dbt("trial", *WORDS, "models=[fbp]", "launcher=slurm", "out=trial")
    assert len(json.loads(Path("trial/metrics.json").read_text())) == 1
    assert list(Path("trial/cases/.launcher").glob("*_log.out"))


def test_a_requeued_run_of_two_ranks_goes_on_from_its_checkpoint(dbt):
    script = [line for line in EXAMPLE.read_text().splitlines() if "--gpus" not in line]
    Path("train.sbatch").write_text("\n".join(script))
    words = *TINY, "trainer.accelerator=cpu", "trainer.max_steps=60", "checkpoint_every_n_steps=5", "out=run"
    job = run("sbatch", "--parsable", "--ntasks-per-node=2", "--output=log", "train.sbatch", *words).stdout.strip()
    assert wait_for(Path("run/checkpoints/last.ckpt").exists), Path("log").read_text()
    run("scancel", "--signal=USR2", job)
    assert wait_for(Path("run/metrics.json").exists), Path("log").read_text()
    assert "Restarts=1" in run("scontrol", "show", "job", job).stdout
    assert "Going on from" in Path("log").read_text()
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["global_step"] == 60
