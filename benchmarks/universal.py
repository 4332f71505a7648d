"""What the card of pretrained:universal reports, on breasts with patients' outlines and on VICTRE.

    python benchmarks/universal.py volumes|errors|lesions|speed DATA [--checkpoint CKPT] [--out runs/universal]

DATA holds `breast_shapes` (Pinto et al. 2022) and `victre`. Scans and the baselines' scores are kept in --out, so a
second checkpoint costs little more than its own time. Monte Carlo scatter needs the extra `dose`.
"""

import argparse
import logging
import re
import resource
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from dbt_lightning import Projector, scanner
from dbt_lightning.analysis.comparison.cases import with_and_without_lesions
from dbt_lightning.analysis.comparison.scoring import Case, compare
from dbt_lightning.analysis.comparison.tuning import tuned
from dbt_lightning.analysis.measures.metrics import Truth
from dbt_lightning.config.methods import trained_method
from dbt_lightning.correction import correct
from dbt_lightning.geometry import Grid
from dbt_lightning.io import read_scan, read_volume, write_scan
from dbt_lightning.models import MLTR, SART, TV, Method
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.scan import Lesion
from dbt_lightning.simulation import simulate
from dbt_lightning.simulation.power_law import PowerLawBreast
from dbt_lightning.training.data.cache import on_disk
from dbt_lightning.workflows.benchmark_cases import SYSTEMS, speck_band
from dbt_lightning.xray import XRay

VOXEL_MM = 0.8
BREASTS = (30, 55, 80, "victre")
FAT, GLAND = attenuation_per_mm()[[Tissue.ADIPOSE, Tissue.GLAND]].tolist()
WEIGHTS = (0.002, 0.006, 0.018, 0.054, 0.16)  # of TV, from the third on only while its converged result improves
BASELINES = {"mltr": MLTR(120, momentum=True), **{f"tv {w:g}": TV(200, w) for w in WEIGHTS[:2]}}
HOLOGIC, GE, SIEMENS, MAMMO = SYSTEMS


def patients_radii_mm(folder, thickness_mm, rng):
    def table(name):
        return np.loadtxt(folder / f"{name}.csv", delimiter=",")

    weights = rng.normal(*table("PCA_normal_fit").T)
    weights[0] = 3.1988 * thickness_mm - 194.0606
    return 200 * (table("PCAmean") + sum(weight * table(f"PCA{n}") for n, weight in enumerate(weights, 1)))[:256]


def breast_on(system, which, data, voxel_mm=VOXEL_MM):
    """VICTRE, or a patient's outline of this thickness, with a geometry that holds it."""
    if which == "victre":
        found = read_volume(data / "victre/pc_1_crop.mhd")
        corner = Grid.from_corner((1, 1, 2), (1, 1, 1), np.add(system.origin_mm, (0, 0, -1)))
        breast = found.placed(system.geometry(corner, 1).with_grid(corner))
        return breast, system.geometry(breast.grid, voxel_mm)
    rng = np.random.default_rng((SYSTEMS.index(system), which))
    radii = patients_radii_mm(data / "breast_shapes", which, rng)
    breast = PowerLawBreast(radii, float(which), system.origin_mm, rng.uniform(0.1, 0.5), rng)
    return breast, system.geometry(breast.box, voxel_mm)


def tube(system):
    return XRay.named(system.tube, scatter="monte_carlo", scatter_photons=8_000_000)


def recorded(system, which, options):
    path = options.out / f"{system.name}_{which}.h5"
    if not path.exists():
        scan = simulate(*breast_on(system, which, options.data), system.photons, system.detector, xray=tube(system))
        write_scan(path, scan)
    return read_scan(path)


def row(name, scan, method, options):
    """Each baseline is stopped wherever it is best on this very scan, for each measure, which no user could do."""
    truth, scan = Truth(scan.label, scan.geometry.grid), correct(replace(scan, label=None))

    def scores(volume):
        return truth.psnr_db(volume), truth.interior_psnr_db(volume)

    def curve(model):
        volumes = enumerate(model.iterates(scan, Projector(scan.geometry)), 1)
        return (torch.tensor([scores(volume) for count, volume in volumes if count % 10 == 0]),)

    def course(key, model):
        return on_disk(options.out, (name, key), partial(curve, model), 1)[0].numpy()

    curves = {key: course(key, model) for key, model in BASELINES.items()}
    for lower, last, weight in zip(WEIGHTS, WEIGHTS[1:], WEIGHTS[2:], strict=False):
        if not (curves[f"tv {last:g}"][-1] > curves[f"tv {lower:g}"][-1] + 0.1).any():
            break
        curves[f"tv {weight:g}"] = course(f"tv {weight:g}", TV(200, weight))
    found = {key: each.max(0) for key, each in curves.items()}
    theirs, volume = np.array(list(found.values())), method(scan)
    ours, gland = np.array(scores(volume)), 100 * float((volume - truth.label)[truth.interior].mean()) / (GLAND - FAT)
    cells = [
        f"{ours[n]:.1f} | {ours[n] - theirs[:, n].max():+.1f} ({list(found)[theirs[:, n].argmax()]})" for n in (0, 1)
    ]
    print(f"| {name} | {' | '.join(cells)} | {gland:+.1f} |", flush=True)


HEAD = "| Case | PSNR | Over the best classical | Interior PSNR | Over the best classical | Gland error, in points |"


def volumes(method, options):
    print(HEAD)
    for which in BREASTS:
        for system in SYSTEMS:
            row(f"{system.name}, {which}", recorded(system, which, options), method, options)


def errors(method, options):
    """Every method is told a thickness that is 2 mm wrong, and a tube that is 1 kVp wrong."""
    print(HEAD)
    for system, which, signs in (
        (HOLOGIC, 55, (1, -1)),
        (GE, 55, (-1, 1)),
        (SIEMENS, "victre", (1, 1)),
        (MAMMO, 30, (-1, -1)),
    ):
        scan = recorded(system, which, options)
        grid = scan.geometry.grid
        scan = scan.on_grid_of(scan.geometry.with_grid(grid.crop(0, 0, grid.shape[0] + 2)))
        told = {
            "thickness_mm": scan.thickness_mm + 2 * signs[0],
            "xray": replace(scan.xray, kvp=scan.xray.kvp + signs[1]),
        }
        row(f"{system.name}, {which}, {2 * signs[0]:+} mm, {signs[1]:+} kVp", replace(scan, **told), method, options)


def kept(path, make):
    if not path.exists():
        torch.save(make(), path)
    return torch.load(path, weights_only=False)  # this script's own file


def lesions(method, options):
    """Calcifications in bands at full resolution, and masses in whole breasts."""

    def band(system, which):
        breast, geometry = breast_on(system, which, options.data, None)
        return speck_band(breast, geometry, system, tube(system), (SYSTEMS.index(system), 19), (8, 17), 14)

    def with_masses(system, which):
        breast, geometry = breast_on(system, which, options.data)
        low, thickness = system.origin_mm[0], breast.thickness_mm
        places = zip((0.3, 0.5, 0.7, 0.4), (15, 35, 20, 30), (-25, -8, 8, 25), (2.5, 3, 4, 5), strict=True)
        masses = [Lesion("mass", (low + up * thickness, y, x), (radius,) * 3) for up, y, x, radius in places]
        noise = system.photons, system.detector, 19
        scan, twin = with_and_without_lesions(breast.with_lesions(masses), geometry, *noise, tube(system))
        return Case(scan, "masses", without_lesions=twin)

    def show(title, case, methods, keys):
        found = compare([case], methods, detailed=True)
        for each in methods:
            cells = [found.table(key, [each.name], by_lesion=True)[:, 0] for key in keys]
            numbers = " | ".join(f"{values.mean():.1f} (median {np.median(values):.1f})" for values in cells)
            print(f"| {title} | {each.name} | {numbers} | {each.note} |", flush=True)

    keys = "calcification_cnr", "calcification_d_prime", "false_specks"
    print("| Case | Method |", " | ".join(keys))
    for system, which in ((HOLOGIC, 55), (GE, 55), (SIEMENS, "victre"), (MAMMO, 30)):
        case = kept(options.out / f"band_{system.name}.pt", partial(band, system, which))

        def at_its_best(case=case):  # on this very case
            sart = [tuned(Method(f"sart for {goal}", SART(3)), [case.scan], goal, {"relaxation"}) for goal in keys[:2]]
            return [*sart, tuned(Method(f"tv for {keys[1]}", TV()), [case.scan], keys[1])]

        baselines = kept(options.out / f"baselines_{system.name}.pt", at_its_best)
        show(f"{system.name}, {which}", case, [method, *baselines], keys)
    keys = "mass_recovered_percent", "mass_sdnr"
    print("| Case | Method |", " | ".join(keys))
    for system, which in ((HOLOGIC, 55), (GE, "victre"), (SIEMENS, 30), (MAMMO, 55)):
        case = kept(options.out / f"masses_{system.name}.pt", partial(with_masses, system, which))
        show(f"{system.name}, {which}", case, [method, Method("mltr", MLTR(50, momentum=True))], keys)


def speed(method, options):
    """An unbinned 50 mm Hologic scan of the whole field, by the command, against plain MLTR's iterations."""
    path = options.out / "unbinned.h5"
    if not path.exists():
        breast, whole = breast_on(HOLOGIC, 50, options.data)[0], scanner(HOLOGIC.name, thickness_mm=50)
        write_scan(path, replace(simulate(breast, whole, HOLOGIC.photons, xray=XRay.named("w_al")), label=None))
    words = f"scan={path}", f"checkpoint={options.checkpoint}", f"out={options.out / 'unbinned.npy'}", "overwrite=true"
    command = [sys.executable, "-m", "dbt_lightning", "reconstruct", *words]
    said = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    print(f"The command's peak memory: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6:.1f} GB.")
    scan = correct(read_scan(path))
    seconds, times = float(re.search(r"took ([\d.]+) s", said)[1]), []
    for _ in MLTR(3).iterates(scan, Projector(scan.geometry)):
        times.append(time.perf_counter())
    print(f"{seconds:.0f} s, which is {seconds / np.diff(times).min():.1f} iterations of MLTR.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (volumes, errors, lesions, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("data", type=Path)
    parser.add_argument("--checkpoint", default="pretrained:universal")
    parser.add_argument("--out", type=Path, default=Path("runs/universal"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    logging.disable(logging.INFO)
    with torch.no_grad():
        parts[given.part](trained_method(given.checkpoint, None), given)
