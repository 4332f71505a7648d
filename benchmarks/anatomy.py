"""The figures of docs/results/anatomy.md.

python benchmarks/anatomy.py texture DATA        # thin gland and the spectrum's slope, in about 2 minutes
python benchmarks/anatomy.py compression DATA    # what compression keeps
python benchmarks/anatomy.py speed DATA
python benchmarks/anatomy.py patients DATA       # the default model and TV on patients, in about 7 minutes
python benchmarks/anatomy.py picture

DATA holds lisbon/*.zip, breast_shapes/ and mammograms/.
"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from figures import FOLDER, record
from PIL import Image
from scipy import ndimage, stats

import dbt_lightning as dbt
from dbt_lightning.analysis.comparison.tuning import tuned
from dbt_lightning.analysis.measures.metrics import Truth
from dbt_lightning.commands.benchmark_cases import SYSTEMS, geometry_for
from dbt_lightning.config.methods import named_method
from dbt_lightning.correction.beam.simulated import corrected_scan
from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import resample
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.simulation import LesionGenerator, VoxelPhantom, random_breast
from dbt_lightning.simulation.breast import clinical_breast
from dbt_lightning.studies.systems import held_out_breast, photons_per_pixel

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.anatomy import beta, gland_share, lisbon_exam, share_within_patients_outlines, thin_share, volume_changes

FIELD = Grid.from_corner((92, 200, 280), (1, 1, 1), (0, 0, -140))
GEOMETRY = dbt.scanner("hologic_dimensions").with_grid(FIELD)
FAT, GLAND = attenuation_per_mm()[[Tissue.ADIPOSE, Tissue.GLAND]]
PIXEL_MM, VOXEL_MM = 0.14, 0.85


def exams(data):
    with TemporaryDirectory() as scratch:
        yield from (lisbon_exam(path, Path(scratch)) for path in sorted((data / "lisbon").glob("*.zip")))


def patients_breasts(data):
    return [dbt.compress(exam, laterality=side) for exam in exams(data) for side in "LR"]


def texture_of(breast, length_mm):
    """The share of gland, its thin share in labels and in attenuation, and β of a square in the middle of the view."""
    grid, thickness = FIELD.crop(0, 0, int(np.ceil(breast.thickness_mm))), breast.thickness_mm
    values = resample(torch.from_numpy(breast.background(grid.subdivided((2, 2, 2)))), grid.subdivided((2, 2, 2)), grid)
    labels = breast.tissues(grid)
    if labels is None:
        centers = breast.background(grid)
        labels = np.select([np.isclose(centers, FAT), np.isclose(centers, GLAND)], [Tissue.ADIPOSE, Tissue.GLAND])
    under_skin = ndimage.binary_erosion(np.pad(values.numpy() > FAT / 2, 1), iterations=3)[1:-1, 1:-1, 1:-1]
    middle_mm = grid.axis_mm(2) @ under_skin.sum((0, 1)) / under_skin.sum()
    slices = round(thickness / 0.5)
    center_mm = thickness / 2, max(0.45 * length_mm, 28), middle_mm
    square = breast.background(Grid((slices, 400, 400), (thickness / slices, PIXEL_MM, PIXEL_MM), center_mm))
    path = (square > FAT / 2).sum(0)
    return (
        gland_share(labels),
        thin_share(labels == Tissue.GLAND),
        thin_share(under_skin & (values.numpy() > (FAT + GLAND) / 2)),
        beta(square.sum(0), PIXEL_MM, path > 0.9 * path.max()),
    )


def spread(values, style=".1f"):
    low, median, high = np.nanpercentile(values, [0, 50, 100])
    return f"{median:{style}} ({low:{style}} to {high:{style}})"


def texture(data):
    rng = np.random.default_rng(0)
    groups = {
        "`recipe=clinical`": (random_breast(GEOMETRY, seed, recipe="clinical") for seed in range(100, 160)),
        "`recipe=lobular`": (random_breast(GEOMETRY, seed) for seed in range(10)),
        "Trials and benchmarks": (held_out_breast((50, 90, 170), (0, 0, 0), rng) for _ in range(10)),
        "Patients' MRI, compressed": patients_breasts(data),
    }
    rows = []
    for name, breasts in groups.items():
        share, thin, faint, slopes = np.array([texture_of(each, each.extent_y_mm[1]) for each in breasts]).T
        rows.append({
            "Breasts": name,
            "Number": len(share),
            "Gland (%)": spread(100 * share, ".0f"),
            "Over 60% thin": f"{(thin > 0.6).sum()} ({(faint > 0.6).sum()})",
            "Under 30% thin": f"{(thin < 0.3).sum()} ({(faint < 0.3).sum()})",
            "β": spread(slopes),
        })  # fmt: skip
        print(f"{name}: {np.isnan(slopes).sum()} had no flat square.")
    images = [np.array(Image.open(path), float) for path in sorted((data / "mammograms").glob("*_cc.png"))]
    slopes = [beta(image, PIXEL_MM, ndimage.minimum_filter(image > 0, 150)) for image in images]
    rows.append(dict.fromkeys(rows[0], "") | {"Breasts": "Patients' mammograms", "Number": 2, "β": spread(slopes)})
    record("anatomy", rows)


def compression(data):
    cases = {
        "CC": {},
        "MLO, 3° of tilt": {"view": "mlo", "paddle_tilt_deg": 3},
        "CC at 50 mm": {"thickness_mm": 50},
        "CC, with added structure": {"add_structure": True},
    }
    found = {name: [] for name in cases}
    for exam in exams(data):
        for side in "LR":
            for name, keys in cases.items():
                breast = dbt.compress(exam, laterality=side, **keys)
                source, labels, changes = breast.source, breast.tissues(breast.grid), volume_changes(breast)
                volume = np.count_nonzero(labels) * np.prod(breast.grid.voxel_mm) / source.volume_mm3
                outline = share_within_patients_outlines(breast, data / "breast_shapes")
                errors = abs(volume - 1), abs(gland_share(labels) - source.gland_share)
                found[name].append((*errors, changes.min(), changes.max(), *outline))
    rows = []
    for name, (volume, gland, least, most, radii, recesses) in ((n, np.transpose(f)) for n, f in found.items()):
        rows.append({
            "Compression": name,
            "Volume error (%)": f"{100 * volume.max():.1f}",
            "Gland error (points)": f"{100 * gland.max():.1f}",
            "Jacobian": f"{least.min():.2f} to {most.max():.2f}",
            "Radii in range (%)": f"{100 * radii.min():.0f}",
            "Recesses in range (%)": f"{100 * recesses.min():.0f}",
        })  # fmt: skip
    record("compression", rows)


def cpu_s(job):
    """The least of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def speed(data):
    whole = Grid.from_corner((110, 210, 400), (0.5,) * 3, (0, 0, -100))
    fine = whole.with_voxels((0.5, 0.05, 0.05))
    band, ten_bands = fine.crop(1, 800, 840), fine.crop(1, 620, 1020)
    exam = next(exams(data))
    values = exam.values[48:240, 40:, : exam.grid.shape[2] // 2].repeat(2, 0).repeat(2, 1).repeat(2, 2)
    half = VoxelPhantom(values, Grid(values.shape, np.divide(exam.grid.voxel_mm, 2)))

    def draw(grid):
        clinical_breast(GEOMETRY, np.random.default_rng(0), (55, 100, 190)).attenuation(grid)

    def compress(phantom):
        breast = dbt.compress(phantom, 55, add_structure=True)
        breast.attenuation(breast.grid)

    def draw_held_out():
        held_out_breast((55, 100, 190), (0, 0, 0), np.random.default_rng(0)).background(whole)

    jobs = {
        "A `clinical` breast of 55 × 100 × 190 mm, at 0.5 mm": lambda: draw(whole),
        "A band of it 2 mm wide, at 0.5 × 0.05 × 0.05 mm": lambda: draw(band),
        "A band ten times as wide": lambda: draw(ten_bands),
        "A trial's breast of that size, at 0.5 mm": draw_held_out,
        "Compressing a breast from an MRI of both, in voxels of 1 mm": lambda: compress(exam),
        "Compressing it from half that MRI, in voxels of 0.5 mm": lambda: compress(half),
    }  # fmt: skip
    record("anatomy_speed", [{"Job": name, "CPU time (s)": f"{cpu_s(job):.2f}"} for name, job in jobs.items()])


def interval(values):
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return f"{np.mean(values):.1f} ({np.mean(values) - half:.1f} to {np.mean(values) + half:.1f})"


def patients(data):
    """TV is tuned for each scanner on two of the trials' breasts, and both methods get the true thickness."""
    breasts, rows = patients_breasts(data), []
    for system, arc in ((SYSTEMS[0], "15°, Hologic"), (SYSTEMS[2], "50°, Siemens")):

        def scan_of(breast, box, seed, system=system):
            geometry, photons = geometry_for(system, box, VOXEL_MM), photons_per_pixel(4e6, system.whole)
            return corrected_scan(breast, geometry, photons, system.detector, seed, system.xray)

        rng = np.random.default_rng(38)
        others = [held_out_breast((55, 70, 130), system.origin_mm, rng, share) for share in (0.12, 0.25)]
        validation = [scan_of(each, each.box, 100 + n) for n, each in enumerate(others)]
        tv = tuned(named_method("tv"), validation, "interior_psnr_db")
        print(validation[0].geometry, tv.note, flush=True)
        scores = []
        for seed, breast in enumerate(each.placed(system.whole) for each in breasts):
            scan = scan_of(breast, breast.grid, seed)
            truth, volumes = Truth(scan.label, scan.geometry.grid), (dbt.reconstruct(scan), tv.run(scan))
            scores.append([(truth.psnr_db(volume), truth.interior_psnr_db(volume)) for volume in volumes])
            print(volumes[0].provenance.method, np.round(scores[-1], 2).tolist(), flush=True)
        model, classical = np.transpose(scores, (1, 2, 0))
        for name, found in {"Default model": model, "Tuned TV": classical, "Model less TV": model - classical}.items():
            cells = {"PSNR (dB)": interval(found[0]), "Interior PSNR (dB)": interval(found[1])}
            rows.append({"Arc": arc, "Method": name, **cells, "Worst interior (dB)": f"{found[1].min():.1f}"})
    record("patients", rows)


def picture():
    """Four breasts' central views over one slice of each, and close-ups of three lesions."""
    views, slices = [], []
    for seed, percent, axilla in ((22, 9, 0), (4, 22, 0), (24, 45, 0), (10, 18, -1)):
        geometry = GEOMETRY.with_grid(Grid.from_corner((60, 105, 190), (1, 1, 1), (0, 0, -95)))
        breast = random_breast(
            geometry, seed, recipe="clinical", gland_percent=(percent,) * 2, axilla=axilla, lesions=False
        )
        count = round(breast.thickness_mm)
        volume = breast.attenuation(
            Grid.from_corner((count, 400, 760), (breast.thickness_mm / count, 0.25, 0.25), (0, 0, -95))
        )
        excess = (volume - 0.93 * np.minimum(volume, FAT)).sum(0)  # as a scanner evens out the thickness
        views.append((excess / np.percentile(excess, 99.8)).T ** 0.8)
        slices.append((volume[count // 2, :, 180:580].T - 0.035) / 0.053)
    breast = clinical_breast(GEOMETRY, np.random.default_rng(2), (40, 90, 170), lesions=False, gland_percent=(8, 8))
    make, slab = LesionGenerator(1), Grid((4, 400, 400), (0.5, 0.1, 0.1), (11, 36, 0))
    at = slab.center_mm
    lesions = [], [make.mass(at, 11, "stellate")], [make.distortion(at, 30)], [make.asymmetry(at, 24)]
    close = [(breast.with_lesions(each).attenuation(slab).mean(0).T - 0.045) / 0.042 for each in lesions]
    image = Image.fromarray((255 * np.block([views, slices, close]).clip(0, 1)).astype(np.uint8))
    image.save(FOLDER.parents[1] / "images/anatomy.jpg", quality=82)


if __name__ == "__main__":
    parts = {"texture": texture, "compression": compression, "speed": speed, "patients": patients, "picture": picture}
    parts[sys.argv[1]](*map(Path, sys.argv[2:]))
