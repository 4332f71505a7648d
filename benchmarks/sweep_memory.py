"""Whether memory stays flat over a sweep whose jobs share a process.

    python benchmarks/sweep_memory.py [JOBS]

Each job trains a tiny model, logs to W&B offline, tests, and writes its report. Before each job this takes the resident
memory of the process and its children, W&B's service among them. The first jobs load libraries, and are left out.
"""

import contextlib
import io
import sys
import tempfile

import psutil

from dbt_lightning.commands.training.sweep import run_sweep

JOB = """model=dir_dbtnet model.iterations=2 model.x_steps=1 model.filters=8 geometry.binning=32 data.val_cases=1
data.test_cases=1 baselines=[fbp] logger.offline=true trainer.max_steps=5 trainer.accelerator=cpu
trainer.enable_progress_bar=false"""
WARM_UP, MOST_GROWTH = 3, 1.05


def main(jobs: int, scratch: str) -> int:
    process, sizes = psutil.Process(), []

    def measure() -> None:
        sizes.append(sum(p.memory_info().rss for p in (process, *process.children(recursive=True))) / 1e6)
        print(f"after {len(sizes) - 1} jobs: {sizes[-1]:.0f} MB, {len(process.open_files())} files", file=sys.stderr)

    with contextlib.redirect_stdout(io.StringIO()):
        run_sweep([*JOB.split(), f"seed=range({jobs})", f"out='{scratch}'"], None, measure)
    first, last = sizes[WARM_UP], sizes[-1]
    print(f"Job {jobs} starts with {last / first:.3f} times the memory of job {WARM_UP + 1}: {last:.0f} MB.")
    return int(last / first > MOST_GROWTH)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 20, scratch))
