"""Checks a GPU within ten minutes, and writes one file of results that you can send us. It holds no scan of yours.

python benchmarks/gpu_report.py [--out gpu_report.txt] [--small]
"""

import argparse
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BUDGET_S = 600
_NOT_RUN = re.compile(rb"^\d+ skipped|nothing was measured", re.MULTILINE)  # from steps that found no GPU


def steps(dbt: list[str], folder: Path, small: bool) -> list[tuple[str, int, list[str]]]:
    """Each step's title, the seconds that it may take, and its command."""
    binning, length, python = 24 if small else 1, 2 if small else 200, sys.executable
    scan = f"from whole_scan import Path, scan_file; scan_file(Path({str(folder / 'scan.h5')!r}), {binning})"
    sizes = ["geometry.binning=32", "data.num_workers=0"] * small
    training = [f"trainer.max_steps={length}", "trainer.accelerator=cuda", "trainer.limit_test_batches=1", *sizes]
    return [
        ("The machine and the kernels", 60, [*dbt, "check", "device=cuda"]),
        (
            "The CUDA tests",
            130,
            [python, "-m", "pytest", "-q", str(ROOT / "tests/projector/test_gpu.py"), "-k", "a_gpu"],
        ),
        ("The projector's benchmark", 90, [python, "gpu.py"]),
        ("Simulating a patient-sized scan, on the CPU", 70, [python, "-c", scan]),
        (
            "Reconstructing it",
            120,
            [*dbt, "reconstruct", f"scan={folder}/scan.h5", f"out={folder}/v.nii.gz", "device=cuda"],
        ),
        (
            f"{length} training steps",
            130,
            [*dbt, "train", *training, "baselines=[]", "logger=none", f"out={folder}/run"],
        ),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("gpu_report.txt"))
    parser.add_argument("--small", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--dbt", help="a command to run in place of `dbt`")
    options, began, failed = parser.parse_args(), time.monotonic(), []
    dbt = shlex.split(options.dbt) if options.dbt else [sys.executable, "-m", "dbt_lightning"]
    if options.out.exists():
        sys.exit(f"{options.out} already exists. Choose another with --out.")
    with tempfile.TemporaryDirectory() as folder, options.out.open("w", encoding="utf-8") as report:
        planned = steps(dbt, Path(folder), options.small)
        for number, (title, _, command) in enumerate(planned):
            start = time.monotonic()  # a step may also use what the earlier ones left over
            limit = BUDGET_S - (start - began) - sum(seconds for _, seconds, _ in planned[number + 1 :])
            try:
                done = subprocess.run(command, cwd=ROOT / "benchmarks", capture_output=True, timeout=limit)
                output = done.stdout + done.stderr
                outcome = "failed" if done.returncode else "did not run" if _NOT_RUN.search(output) else "passed"
            except subprocess.TimeoutExpired as late:
                output, outcome = (late.stdout or b"") + (late.stderr or b""), "ran out of time"
            failed += [title] * (outcome != "passed")
            print(heading := f"{title}: {outcome} after {time.monotonic() - start:.0f} s", flush=True)
            lines = [line.rpartition("\r")[2] for line in output.decode(errors="replace").split("\n")]
            print(f"## {heading}", *lines[-80:], sep="\n", file=report, flush=True)
    print(f"Wrote {options.out}.")
    sys.exit(f"These steps did not pass: {'; '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
