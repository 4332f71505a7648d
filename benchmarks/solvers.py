"""How soon MLTR and TV converge, and what the cache saves a sweep, on the quickstart's geometry.

python benchmarks/solvers.py    # about two minutes
"""

import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

import dbt_lightning as dbt
from dbt_lightning.analysis.comparison import Case
from dbt_lightning.analysis.measures.metrics import psnr_db
from dbt_lightning.commands.training.baselines import compared
from dbt_lightning.models import FBP, MLTR, TV, Method
from dbt_lightning.models.classical import tv

GEOMETRY = dbt.scanner("mammo890i", binning=8)


def course(model, scan):
    """Each iteration's PSNR, and the seconds up to it."""
    volumes, scores, seconds = model.iterates(scan, dbt.Projector(GEOMETRY)), [], []
    for _ in range(model.iterations):
        began = time.perf_counter()
        volume = next(volumes)
        seconds.append(time.perf_counter() - began)
        scores.append(psnr_db(volume, scan.label))
    return np.array(scores), np.cumsum(seconds)


def mltr(scan):
    (plain, plain_seconds), (quick, seconds) = course(MLTR(1000), scan), course(MLTR(200, momentum=True), scan)
    first = np.flatnonzero(quick > plain[-1] - 0.1)[0]
    print(
        f"MLTR: {first + 1} iterations with momentum, in {seconds[first] / plain_seconds[-1]:.3f} of the time of 1000."
    )


def total_variation(scan):
    """Against Pock and Chambolle's plain steps. Each must stay within 0.1 dB of where ours ends."""
    ours = course(TV(600), scan)
    with patch.multiple(tv, _BALANCES=(2, 2), _RELAXATION=1, _EDGE_SHARE=0.2):
        plain = course(TV(1000), scan)
    last, plain_last = (np.flatnonzero(np.abs(scores - ours[0][-1]) > 0.1)[-1] for scores, _ in (ours, plain))
    share = ours[1][last] / plain[1][plain_last]
    print(f"TV: {last + 2} iterations for the plain {plain_last + 2}, in {share:.2f} of their time.")


def baselines(validation, test):
    with tempfile.TemporaryDirectory() as folder:
        seconds = []
        for _ in range(2):
            began = time.perf_counter()
            methods = [Method("fbp", FBP()), Method("mltr", MLTR())]
            compared(methods, [], lambda: [validation], [lambda: Case(test, "test")], cache=Path(folder))
            seconds.append(time.perf_counter() - began)
    print(f"A second job's baselines take {seconds[1] / seconds[0]:.3f} of the first's time.")


if __name__ == "__main__":
    scans = [dbt.simulate(GEOMETRY, seed=seed) for seed in (3, 4)]
    MLTR(1)(scans[0], dbt.Projector(GEOMETRY))  # loads the kernels
    for scan in scans:
        mltr(scan)
        total_variation(scan)
    baselines(*scans)
