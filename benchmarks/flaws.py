"""How well motion, metal and detector faults are mended, and that clean scans are left alone.

python benchmarks/flaws.py motion|specks|metal|clean
python benchmarks/flaws.py cylinder DATA    # the folder with the measured cylinder's views and geometry.yaml
"""

import argparse
import logging
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from figures import FOLDER, record
from matplotlib.figure import Figure
from scipy import ndimage

import dbt_lightning as dbt
from dbt_lightning.analysis.measures.metrics import interior_psnr_db
from dbt_lightning.correction.mending import mend
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.misalignment import with_object_moved
from dbt_lightning.simulation import HeldOutLesionGenerator
from dbt_lightning.simulation.breast import clinical_breast
from dbt_lightning.simulation.flaws import Flaws

STEP_PER_MM = 0.0798 - 0.0512  # from fat to gland
FOUND_PER_MM = 0.1  # the contrast from which a speck counts as found
SCANNERS = {"hologic_dimensions": "w_al", "siemens_inspiration": "w_rh", "ge_senoclaire": "rh_ag", "mammo890i": "w_al"}


def field(name: str, pixel_mm: float, size_mm: tuple[float, float, float]) -> Geometry:
    whole = dbt.scanner(name, binning=max(round(pixel_mm / dbt.scanner(name).pixel_mm[1]), 1))
    shape = np.ceil(np.add(size_mm, (0, 6, 10)) / whole.voxel_mm)
    corner = whole.grid.low_mm[0], 0, -shape[2] * whole.voxel_mm[2] / 2
    return whole.with_grid(Grid.from_corner(shape, whole.voxel_mm, corner)).cropped_to_shadow(10)


def speck_contrasts(volume: torch.Tensor, scan: dbt.Scan) -> np.ndarray:
    """Each speck's peak over its surroundings, within 4 mm of its depth."""
    values, grid, found = volume.numpy(), scan.geometry.grid, []
    for lesion in scan.lesions:
        z, y, x = grid.index_of(lesion.center_mm).round().astype(int)
        box = values[max(z - 4, 0) : z + 5, max(y - 4, 0) : y + 5, x - 4 : x + 5]
        found.append(box.max() - np.median(box))
    return np.array(found)


def motion(_: Path | None) -> None:
    rows = []
    for name in list(SCANNERS)[:2]:
        geometry, rng = field(name, 0.42, size := (45, 60, 110)), np.random.default_rng(5)
        breast, make = clinical_breast(geometry, rng, size, lesions=False), HeldOutLesionGenerator(5)
        breast = breast.with_lesions([make.speck(at, 0.4) for at in make.places(breast, geometry.grid, 30, 6)])
        for kind, size_mm in (("none", 0), ("jerk", 1), ("jerk", 2), ("random", 2)):
            flaws = Flaws(motion_mm=size_mm, motion=kind if size_mm else "jerk")
            scan = dbt.simulate(geometry, phantom=breast, xray=SCANNERS[name], photons=5000, flaws=flaws)
            true = flaws.true_geometry(geometry, np.random.default_rng((0, 28)))
            error = (dbt.align(scan).geometry.source_mm - true.source_mm)[:, 1:]
            slopes = np.tan(np.radians(geometry.angles_deg))
            error[:, 1] -= np.polyval(np.polyfit(slopes, error[:, 1], 1), slopes)
            row = {"Arc (degrees)": f"{geometry.arc_deg:.0f}", "Motion": kind, "Size (mm)": size_mm}
            row["RMS error (mm)"] = f"{np.linalg.norm(error.std(0)):.2f}"
            for label, align in (("aligned", True), ("not aligned", False))[: 1 + bool(size_mm)]:
                volume = dbt.reconstruct(scan, "pretrained:universal2", align=align)
                row[f"Interior PSNR, {label} (dB)"] = f"{interior_psnr_db(volume, scan.label, geometry.grid):.1f}"
                row[f"Speck contrast, {label} (1/mm)"] = f"{np.median(speck_contrasts(volume, scan)):.3f}"
            rows.append(row)
    record("motion", rows)


def crept(scan: dbt.Scan, at_mm: np.ndarray) -> dbt.Scan:
    """With the views warped around this point's shadow, so that a patch 20 mm wide creeps by 1 mm along y."""
    geometry, views = scan.geometry, []
    pixel_mm, places = geometry.pixel_mm[0], np.indices(geometry.detector_shape)
    times = np.linspace(-0.5, 0.5, geometry.views)
    for view, center, moment in zip(scan.projections.numpy(), geometry.pixel_of([at_mm]), times, strict=True):
        patch = np.exp(-((np.linalg.norm(places.T - center, axis=-1).T * pixel_mm / 12) ** 2))
        views.append(ndimage.map_coordinates(view, [places[0] - moment * patch / pixel_mm, places[1]], mode="nearest"))
    return replace(scan, projections=torch.from_numpy(np.stack(views)))


def specks(_: Path | None) -> None:
    rows = []
    for name in list(SCANNERS)[:2]:
        geometry, rng = field(name, 0.16, size := (30, 36, 70)), np.random.default_rng(7)
        breast, make = clinical_breast(geometry, rng, size, lesions=False), HeldOutLesionGenerator(7)
        center = np.array([geometry.volume_center_mm[0], 16, 0])
        offsets = np.stack(np.meshgrid(0, *[np.linspace(-7.5, 7.5, 6)] * 2), -1).reshape(-1, 3)
        places = center + offsets + rng.uniform(-1, 1, offsets.shape) * (8, 0.5, 0.5)
        keys = {"phantom": breast.with_lesions([make.speck(at, 0.28) for at in places]), "xray": SCANNERS[name]}
        keys["photons"] = 4e6 * (geometry.pixel_mm[1] / geometry.binning) ** 2 / geometry.views
        still = dbt.simulate(geometry, **keys)
        drift = with_object_moved(geometry, np.outer(np.linspace(-0.25, 0.25, geometry.views), (0, -1, 0)))
        drifted = replace(dbt.simulate(drift, **keys), geometry=geometry)
        for kind, scan in {
            "none": still,
            "drift of 0.5 mm": drifted,
            "local creep of 1 mm": crept(still, center),
        }.items():
            row = {"Arc (degrees)": f"{geometry.arc_deg:.0f}", "Motion": kind}
            for label, align in (("aligned", True), ("not aligned", False))[: 1 + (scan is not still)]:
                found = speck_contrasts(dbt.reconstruct(scan, align=align), still) > FOUND_PER_MM
                row[f"Specks found, {label} (%)"] = f"{100 * found.mean():.0f}"
            print(row, flush=True)
            rows.append(row)
    record("motion_specks", rows)


def metal(_: Path | None) -> None:
    geometry = field("hologic_dimensions", 0.28, size := (40, 50, 90))
    breast = clinical_breast(geometry, np.random.default_rng(3), size, lesions=False)
    points = geometry.grid.point_at(np.moveaxis(np.indices(geometry.volume_shape), 0, -1))
    simulated = {"phantom": breast, "xray": "w_al", "photons": None}
    clean, rows = dbt.reconstruct(dbt.simulate(geometry, **simulated), "pretrained:universal2"), []
    for label, keys in {
        "Skin marker": {"markers": 1},
        "Clip": {"clips": 1},
        "Stuck pixels": {"stuck_pixels": 20},
    }.items():
        scan, far = dbt.simulate(geometry, **simulated, flaws=keys), np.ones(geometry.volume_shape, bool)
        for lesion in Flaws(**keys).with_objects(breast, geometry, np.random.default_rng((0, 28))).lesions:
            far &= np.linalg.norm(points - lesion.center_mm, axis=-1) > 4 + lesion.radii_mm[0]
        row = {"Flaw": label}
        for name, given in (("mended", scan), ("not mended", dbt.correction.correct(scan))):
            change = (dbt.reconstruct(given, "pretrained:universal2", correct=given is scan) - clean).abs().numpy()[far]
            row[f"Largest change, {name} (% of fat to gland)"] = f"{100 * change.max() / STEP_PER_MM:.0f}"
            row[f"Volume changed by over a third, {name} (mm³)"] = (
                f"{(change > STEP_PER_MM / 3).sum() * np.prod(geometry.voxel_mm):.0f}"
            )
        rows.append(row)
    record("metal", rows)


def clean(_: Path | None) -> None:
    changed = warned = 0
    for seed in range(100):
        rng, name = np.random.default_rng(seed), list(SCANNERS)[seed % 4]
        is_fine = seed % 5 == 0
        size = (25, 20, 45) if is_fine else (rng.uniform(25, 75), rng.uniform(55, 90), rng.uniform(110, 150))
        geometry = field(name, 0.25 if is_fine else rng.uniform(0.9, 1.6), size)
        photons = 10 ** rng.uniform(6, 7.7) * (geometry.pixel_mm[1] / geometry.binning) ** 2 / geometry.views
        keys = {"xray": SCANNERS[name] if seed % 3 else "ideal", "detector": "indirect" if seed % 7 == 0 else "ideal"}
        breast = clinical_breast(geometry, rng, size)
        scan = dbt.simulate(geometry, phantom=breast, lesions="held_out", photons=photons, seed=seed, **keys)
        usual, mended = dbt.correction.correct(scan), mend(scan)[0]
        changed += mended.geometry != geometry or not torch.equal(mended.projections, usual.projections)
        if new := [text for text in mended.warnings if "beyond its fit" not in text]:
            warned += 1
            print(seed, name, new, flush=True)
    record("clean_scans", [{"Scans": 100, "Changed": changed, "With a warning": warned}])


def bead_miss_mm(scan: dbt.Scan, volume: torch.Tensor, geometry: Geometry) -> float:
    """The RMS distance of the rays through two beads' shadows from the points where they come closest."""
    smooth, misses = ndimage.gaussian_filter(volume.numpy(), 2), []
    spots = ndimage.gaussian_filter(scan.projections.numpy(), (0, 2, 2))
    spots -= ndimage.gaussian_filter(spots, (0, 6, 6))
    smooth[:, smooth.shape[1] // 2 - 8 :] = 0  # a dense plate, and the table
    for _ in range(2):
        peak = np.array(np.unravel_index(smooth.argmax(), smooth.shape))
        smooth[tuple(slice(max(at - 15, 0), at + 15) for at in peak)] = 0
        origins, directions = [], []
        for view, near in enumerate(scan.geometry.pixel_of([scan.geometry.grid.point_at(peak)])[:, 0].astype(int)):
            window = spots[view, near[0] - 10 : near[0] + 11, near[1] - 10 : near[1] + 11]
            row, col = near - 10 + ndimage.center_of_mass((window - 0.6 * window.max()).clip(min=0))
            origin, direction = (each[0, 0, 0] for each in geometry.select_views([view]).rays([row], [col]))
            origins.append(origin), directions.append(direction / np.linalg.norm(direction))
        across = np.eye(3) - np.einsum("vi,vj->vij", directions, directions)
        point = np.linalg.solve(across.sum(0), np.einsum("vij,vj->i", across, origins))
        misses += np.linalg.norm(np.einsum("vij,vj->vi", across, point - origins), axis=1).tolist()
    return float(np.sqrt(np.mean(np.square(misses))))


def cylinder(data: Path | None) -> None:
    scan = dbt.read_scan(data / "views", data / "geometry.yaml", axes="view,col,row", quantity="counts")
    began = time.process_time()
    mended, alignment = mend(scan)
    print(*mended.warnings, f"{time.process_time() - began:.0f} s", sep="\n")
    scans = {"As measured": scan, "Mended": replace(mended, warnings=())}
    volumes = {name: dbt.reconstruct(each, "fbp", correct=False, align=False) for name, each in scans.items()}
    misses = {name: bead_miss_mm(mended, volumes["Mended"], each.geometry) for name, each in scans.items()}
    record("cylinder", [{"Scan": name, "Beads' rays miss by (mm)": f"{miss:.2f}"} for name, miss in misses.items()])
    print(alignment.axis_offset_mm, alignment.axis_tilt_deg)
    figure = Figure((9.6, 6.6), layout="constrained")
    for panels, (name, volume) in zip(figure.subplots(2, 3), volumes.items(), strict=True):
        values = volume.numpy()
        images = values[:, 30:32].mean(1), values[:, 128:130].mean(1), values[87:89].mean(0)
        for panel, image, title in zip(panels, images, ("upper part", "lower part", "along the axis"), strict=True):
            panel.imshow(image, "gray", vmin=-0.015, vmax=0.05)
            panel.set(title=f"{name}: {title}", xticks=[], yticks=[])
    figure.savefig(FOLDER.parents[1] / "images" / "cylinder.jpg", dpi=90)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (motion, specks, metal, clean, cylinder)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("data", type=Path, nargs="?")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    parts[options.part](options.data)
