"""Starting a job's processes on one machine.

Lightning would start them by running the command line again, which under -m is the whole sweep. Here each rank is told
to resume the job's folder instead, and Lightning joins ranks that are already there, as it does under Slurm or
torchrun.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from dbt_lightning.errors import InputError

RANK_OF_OURS = "DBT_STARTED_RANK"
_GRACE_S = 20  # for the other ranks, once one has ended badly


def slurm_tasks() -> int:
    """How many tasks `srun` started this process among. A batch script sees its job's count, but runs once."""
    env = os.environ
    in_script = env.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in env
    in_shell = env.get("SLURM_JOB_NAME") in ("bash", "interactive")  # as Lightning tells them
    is_task = {"SLURM_PROCID", "SLURM_LOCALID"} <= set(env) and "TORCHELASTIC_RUN_ID" not in env
    return int(env.get("SLURM_NTASKS", 1)) if is_task and not (in_script or in_shell) else 1


def is_one_of_several() -> bool:
    """Whether a launcher has started this process beside others."""
    return "LOCAL_RANK" in os.environ or slurm_tasks() > 1


def is_first_rank() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def run_ranks(folder: Path, count: int, config_dir: Path | None, targets: list[str]) -> None:
    """`targets` are overrides that repeat the config's import paths, which a rank would not take from the folder."""
    import torch
    from lightning_fabric.plugins.environments.lightning import find_free_network_port

    from dbt_lightning.training.data.workers import STOP_SIGNALS

    command = [sys.executable, "-m", "dbt_lightning", "train", f"resume={folder}", *targets]
    command += ["--config-dir", str(config_dir)] if config_dir else []
    shared = {name: value for name, value in os.environ.items() if not name.startswith("SLURM_")} | {
        RANK_OF_OURS: "1",
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(find_free_network_port()),
        "NODE_RANK": "0",
        "OMP_NUM_THREADS": str(max(torch.get_num_threads() // count, 1)),
    }
    ranks = [subprocess.Popen(command, env=shared | {"LOCAL_RANK": str(rank)}) for rank in range(count)]

    def pass_on(number: int, _: object) -> None:
        for rank in ranks:
            rank.send_signal(number)

    handlers = {}
    with suppress(ValueError):  # not the main thread
        handlers = {number: signal.signal(number, pass_on) for number in STOP_SIGNALS if not _is_a_launchers(number)}
    try:
        while None in (codes := [rank.poll() for rank in ranks]) and not any(codes):
            time.sleep(0.1)
        for rank in ranks:
            with suppress(subprocess.TimeoutExpired):
                rank.wait(_GRACE_S)
    finally:
        for rank in ranks:
            rank.kill()
            rank.wait()
        for number, handler in handlers.items():
            signal.signal(number, handler)
    code = next((code for code in codes if code), 0)
    if code - 128 in STOP_SIGNALS or -code in STOP_SIGNALS:
        raise SystemExit(code if code > 0 else 128 - code)
    if code:
        raise InputError(
            f"A rank ended with exit code {code}: see its message above. `dbt train resume={folder}` goes on."
        )


def _is_a_launchers(number: int) -> bool:
    """Submitit requeues the job in a handler of its own."""
    return number not in (signal.SIGINT, signal.SIGTERM) and callable(signal.getsignal(number))


def end_with_parent() -> None:
    """If the process that started this rank is killed, stop too, rather than go on writing to its folder."""
    import threading

    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
