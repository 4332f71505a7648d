"""The accuracy and speed of dose and density at full size.

    python benchmarks/dose.py [VICTRE_PHANTOM.mhd]

Exits with 1 if TG-195 case 3 is off by 1.5% in total or 4% in a box, or a glandularity by 3 points.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from figures import record
from scipy import ndimage

from dbt_lightning.analysis.density import classify, glandularity_percent
from dbt_lightning.analysis.dose.tg195 import PUBLISHED_EV_PER_PHOTON
from dbt_lightning.io import read_volume
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm


def reference_case() -> bool:
    """Runs the command as a user does. The first run compiles the kernel, and the second finds it cached."""
    passed = True
    with tempfile.TemporaryDirectory() as folder:
        for run, (angle, published) in enumerate(PUBLISHED_EV_PER_PHOTON.items()):
            out, start = Path(folder, f"{run}.json"), time.perf_counter()
            words = ["dose", "case=tg195", f"angles_deg=[{angle}]", "photons=10000000", f"out={out}"]
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            subprocess.run([sys.executable, "-m", "dbt_lightning", *words], env=environment, check=True)
            seconds, results = time.perf_counter() - start, json.loads(out.read_text(encoding="utf-8"))
            errors = np.abs(np.divide([results["tissue_ev_per_photon"], *results["voi_ev_per_photon"]], published) - 1)
            print(f"{angle:g} degrees: {seconds:.0f} s on {torch.get_num_threads()} threads, compiling: {run == 0}\n")
            passed &= bool(errors[0] < 0.015 and errors[1:].max() < 0.04)
    return passed


def density(path: str) -> bool:
    """The phantom's attenuation, blurred by a voxel and with noise of 0.003/mm, as more of its gland turns to fat."""
    phantom, rng, passed = read_volume(path), np.random.default_rng(0), True
    gland = phantom.values == Tissue.GLAND
    speckle = rng.random(gland.shape, dtype=np.float32)
    patches = ndimage.uniform_filter(ndimage.uniform_filter(speckle, 15), 15)
    cases = (("none", speckle, 1), ("in patches", patches, 0.5), ("in patches", patches, 0.19))
    for name, order, kept in (*cases, ("voxel by voxel", speckle, 0.19)):
        labels = phantom.values.copy()
        labels[gland & (order > np.quantile(order[gland], kept))] = Tissue.ADIPOSE
        volume = ndimage.gaussian_filter(attenuation_per_mm()[labels], 1)
        volume += 0.003 * rng.standard_normal(volume.shape, dtype=np.float32)
        true = glandularity_percent(labels)
        found = glandularity_percent(classify(volume, phantom.grid))
        row = {"Gland turned to fat": name, "True (%)": f"{true:.1f}", "Found (%)": f"{found:.1f}"}
        record("victre_density", [row], keys=2)
        passed &= abs(found - true) < 3
    return passed


if __name__ == "__main__":
    sys.exit(0 if all([reference_case(), *map(density, sys.argv[1:])]) else 1)
