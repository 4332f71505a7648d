"""Full-resolution jobs, each in its own process under a hard memory cap. Linux only.

    python benchmarks/memory.py [JOB ...]

The cap is RLIMIT_DATA, so an allocation beyond it fails. `paper_step` makes the checkpoint that the two
reconstructions use. Work goes to a scratch folder, or to $DBT_BENCHMARK_DIR to keep it between calls.
"""

import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DBT = [sys.executable, "-m", "dbt_lightning"]
ONE_STEP = [
    "trainer.max_steps=1",
    "trainer.limit_val_batches=0",
    "trainer.limit_test_batches=0",
    "logger=none",
    "overwrite=true",
]
MAMMO_VOXELS, HOLOGIC_VOXELS = 30 * 512 * 1024, 50 * 1664 * 2048
HOLOGIC = ["geometry=hologic_dimensions", "geometry.volume_shape=[50,1664,2048]"]

REFINE = """
import sys, torch
from dbt_lightning.models import MSRDN
with torch.no_grad():
    MSRDN(slices=1).eval().refine(torch.rand(1024, int(sys.argv[1]), 1024))
"""


def capped(command: list[str], cap_gb: float, title: str) -> float:
    """Run a command, print its row, and return the seconds that it says it took, or else all of its seconds."""
    began, cap = time.perf_counter(), int(cap_gb * 1e9)
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(
            command,
            stdout=output,
            stderr=output,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (cap, cap)),
        )
        _, status, usage = os.wait4(process.pid, 0)
        output.seek(0)
        said = output.read()
    if status:
        sys.exit(f"{title} failed under {cap_gb} GB:\n{said[-2000:]}")
    took, bands = re.search(r"took ([\d.]+) s", said), re.search(r"in (\d+) bands", said)
    seconds = float(took[1]) if took else time.perf_counter() - began
    note = f", in {bands[1]} bands" if bands else ""
    print(f"| {title}{note} | {cap_gb:g} | {usage.ru_maxrss * 1024 / 1e9:.1f} | {seconds:.0f} |", flush=True)
    return seconds


def reconstruct(name: str, geometry: list[str], cap_gb: float, title: str) -> float:
    if not Path(f"{name}.h5").exists():
        subprocess.run([*DBT, "simulate", *geometry, f"out={name}.h5"], check=True, capture_output=True)
    words = [f"scan={name}.h5", "checkpoint=paper", "native=true", f"out={name}.npy", "overwrite=true"]
    return capped([*DBT, "reconstruct", *words], cap_gb, title)


def paper_step() -> None:
    words = ["train", "experiment=dir_dbtnet_paper", *ONE_STEP, "out=paper"]
    capped([*DBT, *words], 8, "`dir_dbtnet_paper`: a step on the whole volume")


def reconstructions() -> None:
    from peers import rtk_pair_seconds

    mammo = reconstruct("mammo", ["geometry=mammo890i"], 3, "It reconstructs that volume")
    rtk = 10 * rtk_pair_seconds()
    print(f"| RTK, 10 projection pairs: {rtk / mammo:.1f} times as long | | | {rtk:.0f} |", flush=True)
    hologic = reconstruct("hologic", HOLOGIC, 8, "It reconstructs `hologic_dimensions`")
    print(f"| Its time per voxel is {hologic / HOLOGIC_VOXELS / (mammo / MAMMO_VOXELS):.2f} times as long | | | |")


def dbtor_x_step() -> None:
    words = ["train", "experiment=dbtor_x_bands", *ONE_STEP, "out=dbtor_x"]
    capped([*DBT, *words], 8, "`dbtor_x_bands`: a step at 0.25 mm")


def ms_rdn() -> None:
    capped([sys.executable, "-c", REFINE, "2"], 4, "MS-RDN at the paper's size, on 2 slices of 1024 x 1024")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (paper_step, reconstructions, dbtor_x_step, ms_rdn)}
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(os.environ.get("DBT_BENCHMARK_DIR", scratch))
        print("| Job | Cap (GB) | Peak (GB) | Seconds |\n|---|---|---|---|")
        for name in sys.argv[1:] or jobs:
            jobs[name]()
