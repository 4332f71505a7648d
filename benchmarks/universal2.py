"""What the card of pretrained:universal2 reports, on breasts with patients' outlines and on VICTRE.

    python benchmarks/universal2.py trial|volumes|masses|picture DATA [--out runs/universal2]

DATA holds `breast_shapes` (Pinto et al. 2022) and `victre`. A trial that is interrupted goes on where it stopped.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from figures import record
from matplotlib.figure import Figure
from scipy.ndimage import distance_transform_edt
from scipy.stats import spearmanr

import dbt_lightning as dbt
from dbt_lightning.analysis.measures.metrics import Truth
from dbt_lightning.commands.benchmark_cases import SYSTEMS, geometry_for
from dbt_lightning.geometry import Grid
from dbt_lightning.io import read_volume
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.simulation import HeldOutLesionGenerator
from dbt_lightning.simulation.held_out import HeldOutBreast, rounded_radii_mm

MODEL = "pretrained:universal2"
VOXEL_MM = 0.8
FAT, GLAND = attenuation_per_mm()[[Tissue.ADIPOSE, Tissue.GLAND]].tolist()
HOLOGIC, _, SIEMENS, _ = SYSTEMS
ARCS = {"narrow": {"geometry": HOLOGIC.name}, "wide": {"geometry": {"name": SIEMENS.name, "binning": 2}}}
PHOTONS_PER_MM2 = 1.2e7  # in air, over all views, as in a trial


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
        breast = found.placed(geometry_for(system, corner, 1).with_grid(corner))
        return breast, geometry_for(system, breast.grid, voxel_mm)
    rng = np.random.default_rng((SYSTEMS.index(system), which))
    radii = patients_radii_mm(data / "breast_shapes", which, rng)
    breast = HeldOutBreast(radii, float(which), system.origin_mm, rng.uniform(0.1, 0.5), rng)
    return breast, geometry_for(system, breast.box, voxel_mm)


def outline(data, thickness_mm, gland_share, origin_mm, rng):
    radii = patients_radii_mm(data / "breast_shapes", thickness_mm, rng)
    return HeldOutBreast(radii, thickness_mm, origin_mm, gland_share, rng).with_variation(2, int(rng.integers(2**31)))


def victre(data, origin_mm, rng):
    corner = Grid.from_corner((1, 1, 2), (1, 1, 1), np.add(origin_mm, (0, 0, -1)))
    return read_volume(data / "victre/pc_1_crop.mhd").placed(geometry_for(HOLOGIC, corner, 1).with_grid(corner))


def trial(options):
    """Specks, clusters and masses, read by the trial's observers."""
    kinds = (45.0, 0.3), (55.0, 0.15), (35.0, 0.5), (50.0, 0.2), (40.0, 0.4)
    phantoms = [*(partial(outline, options.data, *kind) for kind in kinds), partial(victre, options.data)]
    beam = {"xray": "ideal", "detector": "ideal"} if options.ideal else {}
    found = dbt.trial(
        options.methods,
        **ARCS[options.arc],
        **beam,
        phantom=phantoms,
        breasts=options.breasts,
        tune_for="specks",
        resume="auto",
        out=options.out / "_".join([options.arc, *beam.values(), *options.methods]).replace(":", "_"),
    )
    print(*found.notes, sep="\n")
    titles = {
        "speck_sensitivity": "Specks found",
        "speck_limit": "The limit",
        "cluster_auc": "Cluster AUC",
        "mass_auc": "Mass AUC",
    }
    rows = [
        {"Arc": options.arc + ", ideal beam" * options.ideal, "Method": method}
        | {title: f"{arm[key]:.2f}" for key, title in titles.items()}
        for method, arm in zip(options.methods, found.values(), strict=True)
    ]
    record("universal2_trial", rows, keys=2)


def recorded(phantom, geometry, system, ideal=False, seed=0):
    photons = PHOTONS_PER_MM2 * np.prod(geometry.pixel_mm) / geometry.binning**2 / geometry.views  # per unbinned pixel
    beam = {} if ideal else {"xray": system.xray, "detector": system.name.split("_")[0]}
    return dbt.simulate(geometry, phantom=phantom, photons=float(photons), seed=seed, **beam)


def volumes(options):
    """Whole breasts without lesions: the error, the gland that is drawn in fat, and how true the uncertainty is."""
    rows = []
    for system in (HOLOGIC, SIEMENS):
        for which, ideal in ((30, False), (55, False), (80, False), ("victre", False), (55, True), ("victre", True)):
            scan = recorded(*breast_on(system, which, options.data), system, ideal)
            truth, volume = Truth(scan.label, scan.geometry.grid), dbt.reconstruct(scan, MODEL)
            in_fat = truth.interior & (scan.label < FAT + 0.05 * (GLAND - FAT))
            error, deviation = (volume - scan.label).abs()[truth.interior], volume.maps["uncertainty"][truth.interior]
            rows.append(
                {
                    "Arc (degrees)": f"{scan.geometry.arc_deg:.0f}",
                    "Breast": ("VICTRE" if which == "victre" else f"{which} mm") + ", ideal beam" * ideal,
                    "Interior PSNR (dB)": f"{truth.interior_psnr_db(volume):.1f}",
                    "False gland (%)": f"{100 * (volume[in_fat] > (FAT + GLAND) / 2).float().mean():.1f}",
                    "Coverage (%)": f"{100 * (error < 1.645 * deviation).float().mean():.0f}",
                    "Rank correlation": f"{spearmanr(error, deviation)[0]:.2f}",
                }
            )
    record("universal2_volumes", rows)


def masses(options):
    """The share of a 7 mm mass's contrast that is kept on a 15 degree arc, with the contrast measured in two ways."""
    methods, contrasts = (MODEL, "sart"), []
    for which in (30, 45, 55, "victre"):
        (breast, geometry), make = breast_on(HOLOGIC, which, options.data), HeldOutLesionGenerator(27)
        places = zip((0.35, 0.5, 0.65, 0.45), (15, 30, 18, 28), (-27, -9, 9, 27), strict=True)
        low, thickness = HOLOGIC.origin_mm[0], breast.thickness_mm
        lesions = [make.mass((low + up * thickness, y, x), 7, "round") for up, y, x in places]
        scans = [recorded(each, geometry, HOLOGIC) for each in (breast.with_lesions(lesions), breast)]
        pairs = [[scan.label for scan in scans], *([dbt.reconstruct(scan, m) for scan in scans] for m in methods)]
        points = np.stack(np.meshgrid(*map(geometry.grid.axis_mm, range(3)), indexing="ij"), -1)
        for lesion in lesions:
            offset = torch.from_numpy(points - lesion.center_mm)
            radius = offset.norm(dim=-1)
            core, ring = radius < 2.5, (radius > 5) & (radius < 8) & (offset[..., 0].abs() < 1.5)
            means = np.array(
                [(shown[core].mean(), shown[ring].mean(), without[core].mean()) for shown, without in pairs]
            )
            contrasts.append(means[:, :1] - means[:, 1:])
    true, *found = np.sum(contrasts, 0)
    titles = "Against its surroundings (%)", "Against the breast without it (%)"
    rows = [
        {"Method": method} | {title: f"{share:.0f}" for title, share in zip(titles, 100 * kept / true, strict=True)}
        for method, kept in zip(methods, found, strict=True)
    ]
    record("universal2_masses", rows)


def picture(options):
    rng, make = np.random.default_rng(3), HeldOutLesionGenerator(3)
    breast = HeldOutBreast(rounded_radii_mm((45, 80, 140), rng), 45, HOLOGIC.origin_mm, 0.15, rng).with_variation()
    z, coarse = HOLOGIC.origin_mm[0] + 22.5, geometry_for(HOLOGIC, breast.box, 1).grid
    plane = breast.attenuation(coarse)[round(float(coarse.index_of((z, 0, 0))[0]))]
    room = distance_transform_edt(np.pad(np.abs(plane - FAT) < 0.15 * FAT, 1))[1:-1, 1:-1]  # the mass lies in fat
    mass = (z, *coarse.point_at((0, *np.unravel_index(room.argmax(), room.shape)))[1:].tolist())
    cluster = (z, 30.0, -15.0 * np.sign(mass[2]))
    specks = [
        replace(s, center_mm=(z, *s.center_mm[1:])) for s in make.cluster(cluster, 14, (0.18, 0.45), 4.0, apart_mm=1.0)
    ]
    geometry = geometry_for(HOLOGIC, breast.box)
    scan = recorded(breast.with_lesions([make.mass(mass, 11, "spiculated"), *specks]), geometry, HOLOGIC)
    grid = geometry.grid
    index = round(float(grid.index_of(mass)[0]))
    shown = {"The truth": scan.label[index]}
    shown |= {title: dbt.reconstruct(scan, name)[index].clone() for title, name in (("FBP", "fbp"), (MODEL, MODEL))}
    figure = Figure((13, 5.0), layout="constrained", facecolor="black")
    for part, (title, image) in zip(figure.subfigures(1, 3), shown.items(), strict=True):
        axes = part.subplot_mosaic([["whole", "whole"], ["cluster", "mass"]], height_ratios=[1.15, 1])
        inside = image[scan.label[index] > 0]
        low, high = np.percentile(inside, [0.5, 99.9]) if title == "FBP" else (0.035, 0.11)
        for place, plot in axes.items():
            plot.imshow(image, cmap="gray", vmin=low, vmax=high, origin="lower")
            plot.set_axis_off()
            if place != "whole":
                center_mm, half_mm = (cluster, 7) if place == "cluster" else (mass, 14)
                (_, y, x), half = grid.index_of(center_mm), half_mm / grid.voxel_mm[1]
                plot.set(xlim=(x - half, x + half), ylim=(y - half, y + half))
        axes["whole"].set_title(title, color="white")
    figure.savefig(Path(__file__).parents[1] / "docs/images/universal.png", dpi=100)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (trial, volumes, masses, picture)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/universal2"))
    parser.add_argument("--arc", choices=ARCS, default="narrow", help="of a trial")
    parser.add_argument("--ideal", action="store_true", help="a trial with an ideal beam and detector")
    parser.add_argument("--methods", nargs="+", default=[MODEL, "fbp", "sart"], help="of a trial")
    parser.add_argument("--breasts", type=int, default=6)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    parts[given.part](given)
