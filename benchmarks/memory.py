"""Full-resolution jobs, each in its own process under a hard memory cap. Linux only.

    python benchmarks/memory.py [JOB ...]

The cap is RLIMIT_DATA, so an allocation beyond it fails. `paper_step` makes the checkpoint that the
reconstructions use. Work goes to a scratch folder, or to $DBT_BENCHMARK_DIR to keep it between calls.
"""

import math
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from figures import record

DBT = [sys.executable, "-m", "dbt_lightning"]
ONE_STEP = [
    "trainer.max_steps=1",
    "trainer.limit_val_batches=0",
    "trainer.limit_test_batches=0",
    "logger=none",
    "overwrite=true",
]
MAMMO, HOLOGIC = (30, 512, 1024), (50, 1664, 2048)

REFINE = """
import sys, torch

from dbt_lightning.models import MSRDN
with torch.no_grad():
    MSRDN(slices=1).eval().refine(torch.rand(1024, int(sys.argv[1]), 1024))
"""


def capped(command: list[str], cap_gb: float, title: str) -> float:
    """Run a command, record its row, and return the seconds that it says it took, or else all of its seconds."""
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
    figures = {
        "Cap (GB)": f"{cap_gb:g}",
        "Peak (GB)": f"{usage.ru_maxrss * 1024 / 1e9:.1f}",
        "Time (s)": f"{seconds:.0f}",
    }
    record("memory", [{"Job": title + note, **figures}], keys=1)
    return seconds


def write_full_size_scan(path: str, name: str, volume_shape: tuple[int, int, int]) -> None:
    """A coarse simulation, enlarged. A full one would take minutes, and cost the same to reconstruct."""
    from peers import named_geometry

    from dbt_lightning import Scan
    from dbt_lightning.io import write_scan
    from dbt_lightning.simulation import random_breast, simulate

    geometry = named_geometry(name, volume_shape=volume_shape)
    coarse = simulate(random_breast(geometry, 0), geometry.binned(8))
    projections = coarse.projections.repeat_interleave(8, 1).repeat_interleave(8, 2)
    write_scan(Path(path), Scan(projections, geometry, thickness_mm=coarse.thickness_mm))


def reconstruct(name: str, volume_shape: tuple[int, int, int], cap_gb: float, title: str) -> float:
    write_full_size_scan(f"{name}.h5", name, volume_shape)
    words = [f"scan={name}.h5", "checkpoint=paper", "native=true", f"out={name}.npy", "overwrite=true"]
    return capped([*DBT, "reconstruct", *words], cap_gb, title)


def paper_step() -> None:
    words = ["train", "experiment=dir_dbtnet_paper", *ONE_STEP, "out=paper"]
    capped([*DBT, *words], 8, "`dir_dbtnet_paper`: a step on the whole volume")


def mammo() -> float:
    return reconstruct("mammo890i", MAMMO, 3, "It reconstructs that volume")


def reconstructions() -> None:
    """`mammo` against RTK, and against a Hologic's volume. Over half an hour without bf16."""
    from peers import rtk_pair_seconds

    seconds, rtk = mammo(), 10 * rtk_pair_seconds()
    print(f"RTK takes {rtk / seconds:.1f} times as long for 10 projection pairs.", flush=True)
    hologic = reconstruct("hologic_dimensions", HOLOGIC, 8, "It reconstructs `hologic_dimensions`")
    ratio = hologic / math.prod(HOLOGIC) / (seconds / math.prod(MAMMO))
    print(f"Its time per voxel is {ratio:.2f} times as long.")


def dbtor_x_step() -> None:
    words = ["train", "experiment=dbtor_x_bands", *ONE_STEP, "out=dbtor_x"]
    capped([*DBT, *words], 8, "`dbtor_x_bands`: a step at 0.25 mm")


def ms_rdn() -> None:
    capped([sys.executable, "-c", REFINE, "2"], 4, "MS-RDN at the paper's size, on 2 slices of 1024 x 1024")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (paper_step, mammo, reconstructions, dbtor_x_step, ms_rdn)}
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(os.environ.get("DBT_BENCHMARK_DIR", scratch))
        for name in sys.argv[1:] or jobs:
            jobs[name]()
