"""What a network's start gives MLTR, and the fine-scale error of DBCN's defaults on another scanner and grid.

python benchmarks/iterative.py starts CKPT ... [--phantom FILE]
python benchmarks/iterative.py fine_scale
"""

import argparse
from pathlib import Path

import numpy as np
from peers import named_geometry
from scipy import ndimage

from dbt_lightning import models
from dbt_lightning.analysis.regions import interior_mask
from dbt_lightning.cli.methods import load_methods
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.io import read_volume
from dbt_lightning.models import Method
from dbt_lightning.simulation import case_seed, random_breast, simulate


def starts(checkpoints: list[str], phantom: Path | None) -> None:
    geometry, networks = named_geometry("mammo890i", binning=4), load_methods([], checkpoints, None)
    breasts = {
        recipe: random_breast(geometry, case_seed("test", index), recipe=recipe)
        for index, recipe in enumerate(("lobular", "swirled"))
    }
    breasts |= {phantom.name: read_volume(phantom).placed(geometry)} if phantom else {}
    print("| Breast | " + " | ".join(f"From `{n.name}`" for n in networks) + " |\n" + "|---" * len(networks) + "|---|")
    for name, breast in breasts.items():
        scan = simulate(breast, geometry)
        volumes = (Method("mltr", models.MLTR(50), start=start)(scan) for start in (None, *networks))
        from_zero, *errors = (float((volume - scan.label).square().sum()) for volume in volumes)
        print(f"| {name} | " + " | ".join(f"{1 - error / from_zero:.0%}" for error in errors) + " |", flush=True)


def fine_scale() -> None:
    whole = named_geometry("mammo890i", binning=2)
    geometry = Bands(whole).around(30, 60, 6).geometry
    methods = load_methods(["sart", "dbcn", "dbcn_dngan"], [], None)
    print("| Breast | `sart` | `dbcn` | `dbcn_dngan` |\n|---|---|---|---|")
    for index in range(3):
        scan = simulate(random_breast(whole, case_seed("test", index)), geometry, photons=1000)
        inside = interior_mask(scan.label, geometry.grid).numpy()
        inside[:, :10] = inside[:, -10:] = False  # the band's margin
        errors = ((method(scan) - scan.label).numpy() for method in methods)
        fine = (np.std((error - ndimage.gaussian_filter(error, (0, 2, 2)))[inside]) for error in errors)
        print(f"| {index + 1} | " + " | ".join(f"{1000 * value:.2f}" for value in fine) + " |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["starts", "fine_scale"])
    parser.add_argument("checkpoints", nargs="*")
    parser.add_argument("--phantom", type=Path)
    options = parser.parse_args()
    starts(options.checkpoints, options.phantom) if options.job == "starts" else fine_scale()
