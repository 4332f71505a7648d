"""Real beams against references: attenuation, Monte Carlo scatter, the fast scatter model, and the cost.

python benchmarks/scatter.py [references] [model] [cost]    # needs the extra `dose`
"""

import sys
import time
from dataclasses import replace

import numpy as np
import torch
from figures import record

from dbt_lightning import Projector
from dbt_lightning.correction import correct
from dbt_lightning.geometry import Scanner
from dbt_lightning.models import MLTR
from dbt_lightning.physics.beam import Beam, per_mm
from dbt_lightning.physics.cells import Cells
from dbt_lightning.physics.exact_scatter import exact_scatter, transport_grid
from dbt_lightning.physics.materials import PMMA
from dbt_lightning.simulation import random_breast, simulate
from dbt_lightning.simulation.acquisition import project_phantom
from dbt_lightning.simulation.exposure import Exposure
from dbt_lightning.training import DBTVolumes
from dbt_lightning.xray import XRay

MAMMO890I = Scanner(
    pivot_mm=20, gap_mm=20, detector_shape=(512, 1024), pixel_mm=(0.198, 0.198),
    volume_shape=(30, 512, 1024), voxel_mm=(1.75, 0.15, 0.15),
)  # fmt: skip
SIEMENS = Scanner(source_to_detector_mm=650, pivot_mm=47, gap_mm=17, detector_shape=(140, 190), pixel_mm=(1.5, 1.5))
MC_GPU = Scanner(gap_mm=20, half_cone=False, detector_shape=(93, 93), pixel_mm=(1.5, 1.5))
KONING = Scanner(
    source_to_detector_mm=898, pivot_mm=248, gap_mm=None, views=6, first_angle_deg=0, last_angle_deg=300,
    detector_turn=1, detector_shape=(96, 128), pixel_mm=(3.1, 3.1), volume_shape=(128, 80, 128), voxel_mm=(2.2,) * 3,
)  # fmt: skip


def references():
    beam = Beam.of(XRay.named("w_rh", kvp=28, absorber="ideal", paddle_mm=0, support_mm=0).completed(50))
    rows = []

    def add(quantity, ours, reference, source):
        rows.append({"Quantity": quantity, "Ours": ours, "Reference": reference, "Source": source})

    published = {"Fat": (0.0580, 0.0540, 0.0516), "Gland": (0.0877, 0.0794, 0.0748)}
    for (name, values), mu in zip(published.items(), (beam.fat_per_mm, beam.gland_per_mm), strict=True):
        for t, value in zip((20, 50, 80), values, strict=True):
            ours = f"{float(beam.logarithm(mu * t, t)) / t:.4f}"
            add(f"{name} through {t} mm (1/mm)", ours, f"{value:.4f}", "SpekPy and xraylib directly")

    def ratio(scanner, thickness, inside, mu, xray, y_mm, reach=2):
        geometry = replace(scanner, angles_deg=[0]).build(thickness)
        grid, cells = transport_grid(geometry, thickness), Cells.over(geometry)
        _, y, x = np.meshgrid(*(grid.axis_mm(axis) for axis in range(3)), indexing="ij")
        primary, scatter = exact_scatter(inside(y, x) * mu, grid, cells, xray.completed(thickness), False, 0)
        row, col = np.rint(cells.geometry.pixel_of([(grid.center_mm[0], y_mm, 0)])[0, 0]).astype(int)
        where = 0, slice(row - reach, row + reach + 1), slice(col - reach, col + reach + 1)
        return float(scatter[where].sum() / primary[where].sum())

    for thickness, value in ((25, 0.285), (45, 0.496), (70, 0.758)):
        bare = {"kvp": 28, "absorber": "ideal", "paddle_mm": 0, "support_mm": 0, "scatter_photons": 120_000 * thickness}
        slab = replace(MC_GPU, source_to_detector_mm=670 + thickness / 2)
        inside = lambda y, x: np.maximum(np.abs(y), np.abs(x)) < 60  # noqa: E731
        found = ratio(slab, thickness, inside, beam.mixture_per_mm(1 / 3), XRay.named("w_rh", **bare), 0, 3)
        add(f"Scatter over primary, {thickness} mm of one-third gland", f"{found:.3f}", value, "The US FDA's MC-GPU")
    for thickness, value in ((20, 0.27), (80, 1.12)):
        xray = XRay.named("w_rh", scatter_photons=100_000 * thickness)
        # The transport knows tissues only, so this is the tissue that attenuates as PMMA does.
        found = ratio(SIEMENS, thickness, lambda y, x: y > 0, float(per_mm(PMMA, 20.0)), xray, 60)
        add(f"Scatter over primary, {thickness} mm of PMMA", f"{found:.2f}", value, "Measured (PubMed 22755701)")
    record("beam_references", rows)


def compare(phantom, geometry, xray):
    """The fast model over Monte Carlo in each view: under the whole breast, and in its worst 18 mm square."""
    clean, xray = project_phantom(phantom, geometry), xray.completed(phantom.thickness_mm, geometry.is_ct)
    fast = Exposure(phantom, clean, xray, 0)
    grid = transport_grid(geometry, phantom.thickness_mm)
    exact = exact_scatter(phantom.attenuation(grid), grid, fast.cells, xray, geometry.is_ct, 0)[1]
    under = (fast.cells.mean(clean.projections, geometry) > 0.3 * clean.projections.max()).float()
    sums = [torch.nn.functional.avg_pool2d(values * under, 4) for values in (fast.scatter, exact, 1)]
    squares = (sums[0] / sums[1] - 1)[sums[2] > 0.9]
    means = sums[0].sum((1, 2)) / sums[1].sum((1, 2)) - 1
    worst = float(squares[squares.abs().argmax()])
    return f"{' '.join(f'{100 * float(mean):+5.1f}' for mean in means)} %; worst square {100 * worst:+.0f}%"


def model():
    print("The fast model against Monte Carlo, at 0, 12 and 25 degrees:")
    for number, depth in enumerate((20, 40, 60, 80)):
        geometry = replace(SIEMENS, angles_deg=[0, 12, 25]).build(depth)
        breasts = (random_breast(geometry, seed, recipe="varied") for seed in range(number * 100, 999))
        breast = next(each for each in breasts if each.thickness_mm == depth)
        for name in ("w_al", "w_rh"):
            xray = XRay.named(name, scatter_photons=300_000 * depth)
            print(f"  {depth} mm, {name}: {compare(breast, geometry, xray)}", flush=True)
    for seed in range(2):
        geometry = KONING.build()
        print(f"  CT: {compare(random_breast(geometry, seed), geometry, XRay.named('w_al', scatter_photons=10**7))}")


def seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def cost():
    for binning, options in ((8, {"band_rows": 12}), (4, {"band_rows": 16, "reuse": 6}), (4, {"reuse": 1})):
        times = []
        for xray in (XRay(), XRay.named("any")):
            data = DBTVolumes(MAMMO890I.build().binned(binning), xray=xray, batch_size=1, **options)
            data.batch(10**6)
            steps = range(0, 8 * 6 * options.get("reuse", 12), 8)
            times.append(seconds(lambda data=data, steps=steps: [data.batch(step) for step in steps]))
        print(f"A real sample over an ideal one, at binning {binning} with {options}: {times[1] / times[0]:.2f}")
    geometry = MAMMO890I.build()
    scan = simulate(random_breast(geometry, 0), geometry, xray=XRay.named("w_al"))
    steps = MLTR(4).iterates(correct(scan), Projector(geometry))
    next(steps)
    iteration = seconds(lambda: [next(steps) for _ in range(3)]) / 3
    print(f"Correcting a full-size scan, in MLTR iterations: {seconds(lambda: correct(scan)) / iteration:.2f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("references", "model", "cost"):
        {"references": references, "model": model, "cost": cost}[part]()
