"""`dbt reconstruct` of a patient-sized Hologic scan to all its files, and how that grows.

    python benchmarks/whole_scan.py command
    python benchmarks/whole_scan.py growth

With --avx2, a newer CPU's wider vectors are left unused.
"""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from figures import record

import dbt_lightning as dbt
from dbt_lightning.geometry import Grid
from dbt_lightning.io import write_scan
from dbt_lightning.simulation.acquisition import simulate
from dbt_lightning.simulation.breast import clinical_breast

DBT = [sys.executable, "-m", "dbt_lightning"]
ONLY_AVX2 = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi2",
}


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


def measured(words: list[str]) -> tuple[float, float]:
    """The seconds on the clock, and the peak memory in GB."""
    start, child = time.perf_counter(), subprocess.Popen(words, stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{shlex.join(words)} failed.")
    return time.perf_counter() - start, used.ru_maxrss / 1e6


def command(options: argparse.Namespace) -> None:
    """It runs first on a small scan, which compiles the kernels."""
    clocked = [sys.executable, str(Path(__file__).with_name("device_time.py")), str(options.out / "device_seconds")]
    for binning in (8, 1):
        words = "reconstruct", f"scan={scan_file(options.out / f'scan_{binning}.h5', binning)}", "overwrite=true"
        seconds, peak = measured([*clocked, *words, f"out={options.out}/v.nii.gz", "checkpoint=pretrained:universal2"])
    row = {
        "Vectors": "AVX2" if options.avx2 else torch.backends.cpu.get_cpu_capability(),
        "Time (s)": f"{seconds:.0f}",
        "Peak memory (GB)": f"{peak:.1f}",
        "Not for a GPU (s)": f"{seconds - float((options.out / 'device_seconds').read_text()):.0f}",
    }
    record("whole_scan", [row], keys=1)


def growth(options: argparse.Namespace) -> None:
    def run(binning: int, exams: int) -> tuple[float, float]:
        scan = scan_file(options.out / f"scan_{binning}.h5", binning)
        with tempfile.TemporaryDirectory(dir=options.out) as folder:
            for number in range(exams):
                os.link(scan, f"{folder}/{number}.h5")
            return measured([*DBT, "reconstruct", f"scan={folder}/*.h5", f"out={folder}/volumes/{{name}}.nii.gz"])

    rows = []
    for name, less, more in (("9 times the voxels", (3, 1), (1, 1)), ("10 times the exams", (8, 2), (8, 20))):
        seconds, peak = np.divide(run(*more), run(*less))
        rows.append({"Work": name, "Times the time": f"{seconds:.1f}", "Times the peak memory": f"{peak:.1f}"})
    record("whole_scan_growth", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (command, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--avx2", action="store_true")
    parser.add_argument("--out", type=lambda text: Path(text).resolve(), default="runs/whole_scan")
    given = parser.parse_args()
    os.environ.update(ONLY_AVX2 if given.avx2 else {})
    parts[given.part](given)
