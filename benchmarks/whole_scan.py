"""`dbt reconstruct` of a patient-sized, unbinned Hologic scan to all its files, against an earlier release.

python benchmarks/whole_scan.py OLD [--out runs/whole_scan]    # OLD is the `dbt` command of the release to compare with
"""

import argparse
import os
import shlex
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from figures import record

import dbt_lightning as dbt
from dbt_lightning.geometry import Grid
from dbt_lightning.io import write_scan
from dbt_lightning.simulation.acquisition import simulate
from dbt_lightning.simulation.breast import clinical_breast


def scan_file(path: Path, binning: int = 1) -> Path:
    """A breast of 55 x 100 x 190 mm. It is simulated on a grid that just holds it, and stored with the whole field."""
    if not path.exists():
        whole = dbt.scanner("hologic_dimensions", thickness_mm=55, binning=binning)
        box = Grid.from_corner(
            (55, 380 // binning, 720 // binning), (1, 0.28 * binning, 0.28 * binning), (whole.grid.low_mm[0], 0, -100.8)
        )
        breast = clinical_breast(whole.with_grid(box), np.random.default_rng(0), (55, 100, 190))
        scan = simulate(breast, whole.with_grid(box), 16000, xray=dbt.XRay.named("w_al"))
        write_scan(path, replace(scan, geometry=whole, label=None, lesions=()))
    return path


def measured(command: list[str]) -> tuple[float, float, float]:
    """The seconds on the clock, the seconds of CPU time, and the peak memory in GB."""
    start, child = time.perf_counter(), subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{shlex.join(command)} failed.")
    return time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 1e6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old")
    parser.add_argument("--out", type=Path, default=Path("runs/whole_scan"))
    options, rows = parser.parse_args(), []
    words = "reconstruct", f"scan={scan_file(options.out / 'scan.h5')}", f"out={options.out}/v.nii.gz", "overwrite=true"
    for name, command, model in (
        ("The last release", shlex.split(options.old), "universal"),
        ("This one", [sys.executable, "-m", "dbt_lightning"], "universal2"),
    ):
        seconds, cpu, peak = measured([*command, *words, f"checkpoint=pretrained:{model}"])
        rows.append(
            {"Code": name, "Model": f"`pretrained:{model}`", "Time (s)": f"{seconds:.0f}", "CPU time (s)": f"{cpu:.0f}"}
            | {"Peak memory (GB)": f"{peak:.1f}"}
        )
    record("whole_scan", rows)
