"""How right `reconstruct` and `density` are with no keys, on exams in DICOM whose header and readings have flaws.

python benchmarks/exams.py flawed CACHE    # 60 exams with several flaws each, against the truth and a true header
python benchmarks/exams.py patients CACHE --lisbon FOLDER    # the same on ten patients' breasts from MRI
python benchmarks/exams.py clean CACHE     # 15 exams with none, against the same scan with its true fields
python benchmarks/exams.py specks CACHE    # specks 2 mm from a plate, under a header that is 3 to 5 mm off

The exams are simulated once into the folder CACHE. Scores are kept there too, until the package's code changes, so a
run can be stopped and resumed. Two processes share the work with --shard 1/2 and --shard 2/2. The tables are written
once all cases are scored.
"""

import argparse
import hashlib
import json
import logging
import math
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from exam_cases import COUNTS, SCANNERS, simulate_case
from figures import record
from scipy import ndimage

import dbt_lightning as dbt
from dbt_lightning.analysis.measures.metrics import interior_psnr_db
from dbt_lightning.analysis.measures.speck_search import marks, speck_scores, spot_response
from dbt_lightning.commands.results import Volume
from dbt_lightning.errors import InputError
from dbt_lightning.geometry.grid import resample
from dbt_lightning.simulation.units import UNITS

Scores = dict[str, float]
Case = dict[str, float | str | list[str]]

FALSE_MARKS = 1  # that the search for specks may make in a volume


def measured(source: Path | dbt.Scan, truth: dbt.Scan) -> Scores:
    """A refused exam has no figures, and counts as a miss."""
    began = time.process_time()
    try:
        scan = source if isinstance(source, dbt.Scan) else dbt.read_scan(source)
        read = time.process_time()
        volume = dbt.reconstruct(scan)
        seconds = {"reading_s": read - began, "total_s": time.process_time() - began}
        found = dbt.density(volume)
    except InputError as error:
        print(f"Refused: {error}")
        return dict.fromkeys(("gland_percent", "volume_cm3", "psnr_db", "reading_s", "total_s"), math.nan)
    # The label is padded, and not cut, where the result's grid differs: lost tissue must count against the result.
    grid, own = volume.grid, truth.geometry.grid
    below, above = (
        math.ceil(max(mm, 0) / grid.voxel_mm[0] - 1e-6)
        for mm in (grid.low_mm[0] - own.low_mm[0], own.high_mm[0] - grid.high_mm[0])
    )
    both = grid.crop(0, -below, grid.shape[0] + above)
    psnr_db = interior_psnr_db(resample(volume.clone(), grid, both), resample(truth.label, own, both), both)
    size = sum(found["volume_cm3"].values())
    return {"gland_percent": found["glandularity_percent"], "volume_cm3": size, "psnr_db": psnr_db} | seconds


def specks_found(volume: Volume, truth: dbt.Scan) -> np.ndarray:
    """For each speck, whether it outscores all but `FALSE_MARKS` of the spots in the tissue away from the specks."""
    grid, response = volume.grid, spot_response(volume.clone(), volume.grid.voxel_mm)
    indices = grid.index_of([lesion.center_mm for lesion in truth.lesions])
    tissue = resample(truth.label, truth.geometry.grid, grid).numpy() > 0.03
    searched = ndimage.minimum_filter(tissue, (1, *[round(3 / grid.voxel_mm[2])] * 2), mode="constant")
    for _, y, x in (lesion.center_mm for lesion in truth.lesions):  # a speck's ghosts spread along x
        searched[:, (np.abs(grid.axis_mm(1) - y) < 1)[:, None] & (np.abs(grid.axis_mm(2) - x) < 4)] = False
    threshold = marks(response, torch.from_numpy(searched), grid.voxel_mm, FALSE_MARKS + 1)[0][-1]
    is_within = ((indices > -0.5) & (indices < np.subtract(grid.shape, 0.5))).all(1)
    return is_within & (speck_scores(response, grid.voxel_mm, indices.clip(0, np.subtract(grid.shape, 1))) > threshold)


def score(part: str, folder: Path) -> Scores:
    truth = dbt.read_scan(folder / "truth.h5")
    if part == "specks":
        scores = {"specks": len(truth.lesions) / 2}
        for header in ("true", "thin", "thick"):
            found = specks_found(dbt.reconstruct(folder / header), truth)
            scores |= {f"{header} support": int(found[::2].sum()), f"{header} paddle": int(found[1::2].sum())}
        return scores
    tried, reference = folder / "flawed", folder / "true"
    if part == "clean":  # what the collimator hides is lost to both
        tried, reference = reference, replace(truth, valid=dbt.read_scan(reference).valid)
    named = {"found": measured(tried, truth), "reference": measured(reference, truth)}
    return {f"{name} {key}": value for name, scores in named.items() for key, value in scores.items()}


def column(cases: list[Case], key: str) -> np.ndarray:
    return np.array([case[key] for case in cases], float)


def by_maker(cases: list[Case]) -> dict[str, list[Case]]:
    groups = {UNITS[name].model: [case for case in cases if case["scanner"] == name] for name in SCANNERS}
    return {name: group for name, group in (groups | {"All": cases}).items() if group}


def flawed_tables(cases: list[Case]) -> dict[str, list[dict[str, object]]]:
    each = [
        {
            "Exam": number,
            "Unit": UNITS[case["scanner"]].model,
            "View": case["view"],
            "Thickness (mm)": case["thickness_mm"],
            "Gland (%)": f"{case['gland_percent']:.1f}",
            "Paddle's fall (mm)": f"{case['fall_mm']:.1f}",
            "Header's error (mm)": case["thickness_error_mm"],
            "Header's error (kVp)": case["kvp_error"],
            "Missing": case["missing_tags"][0],
            "Error in gland (points)": f"{case['found gland_percent'] - case['gland_percent']:+.1f}",
            "With a true header (points)": f"{case['reference gland_percent'] - case['gland_percent']:+.1f}",
            "Error in volume (%)": f"{100 * (case['found volume_cm3'] / case['volume_cm3'] - 1):+.1f}",
            "Interior PSNR (dB)": f"{case['found psnr_db']:.2f}",
            "With a true header (dB)": f"{case['reference psnr_db']:.2f}",
        }
        for number, case in enumerate(cases)
    ]
    summary = []
    for name, group in by_maker(cases).items():
        gland = np.abs(column(group, "found gland_percent") - column(group, "gland_percent"))
        volume = np.abs(column(group, "found volume_cm3") / column(group, "volume_cm3") - 1)
        loss = column(group, "reference psnr_db") - column(group, "found psnr_db")
        summary.append(
            {
                "Unit": name,
                "Exams": len(group),
                "Refused": int(np.isnan(gland).sum()),
                "Median error in gland (points)": f"{np.median(np.nan_to_num(gland, nan=np.inf)):.1f}",
                "Gland within 5 points (%)": f"{100 * np.mean(gland <= 5):.0f}",
                "Volume within 8% (%)": f"{100 * np.mean(volume <= 0.08):.0f}",
                "Interior PSNR (dB)": f"{np.nanmean(column(group, 'found psnr_db')):.2f}",
                "Loss against a true header (dB)": f"{np.nanmean(loss):.2f}",
            }
        )
    return {"exams_each": each, "exams": summary}


def patients_tables(cases: list[Case]) -> dict[str, list[dict[str, object]]]:
    return {"exams_patients": flawed_tables(cases)["exams"]}


def clean_tables(cases: list[Case]) -> dict[str, list[dict[str, object]]]:
    """Reading includes decoding the files, so its share of the time is an upper bound on the estimate's."""
    rows = []
    for name, group in by_maker(cases).items():
        found, given, true = (column(group, f"{key}gland_percent") for key in ("found ", "reference ", ""))
        loss = column(group, "reference psnr_db") - column(group, "found psnr_db")
        reading, total = (np.median(column(group, f"found {key}_s")) for key in ("reading", "total"))
        rows.append(
            {
                "Unit": name,
                "Exams": len(group),
                "Mean error in gland, from DICOM (points)": f"{np.abs(found - true).mean():.1f}",
                "With the true fields (points)": f"{np.abs(given - true).mean():.1f}",
                "Mean difference between the two (points)": f"{np.abs(found - given).mean():.1f}",
                "Loss of interior PSNR (dB)": f"{loss.mean():.2f}",
                "Reading (CPU s)": f"{reading:.1f}",
                "Its share of the time (%)": f"{100 * reading / total:.0f}",
            }
        )
    return {"exams_clean": rows}


def specks_tables(cases: list[Case]) -> dict[str, list[dict[str, object]]]:
    headers = {"true": "True", "thin": "3 to 5 mm too small", "thick": "3 to 5 mm too large"}
    rows = [
        {"Header's thickness": text, "Specks at each plate": f"{column(cases, 'specks').sum():.0f}"}
        | {f"Found at the {plate}": f"{column(cases, f'{key} {plate}').sum():.0f}" for plate in ("support", "paddle")}
        for key, text in headers.items()
    ]
    return {"exams_specks": rows}


def code_digest() -> str:
    package = Path(dbt.__file__).parent
    files = sorted(path for ending in ("py", "npz", "ckpt") for path in package.rglob(f"*.{ending}"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in [*files, Path(__file__)])).hexdigest()[:10]


if __name__ == "__main__":
    tables = {"flawed": flawed_tables, "clean": clean_tables, "specks": specks_tables, "patients": patients_tables}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=tables)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--lisbon", type=Path, help="the folder with the zip files of Pelicano et al.")
    parser.add_argument("--shard", default="1/1", help="K/N: the Kth of N processes")
    parser.add_argument("--first", type=int, help="only so many cases, whose tables are printed and not written")
    parser.add_argument("--simulate", action="store_true", help="only fill the cache")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    part, (shard, shards), scores = options.part, map(int, options.shard.split("/")), f"scores_{code_digest()}.json"
    folders = [options.cache / f"{part}_{index:02}" for index in range(COUNTS[part])][: options.first]
    for index, folder in list(enumerate(folders))[shard - 1 :: shards]:
        if not (folder / "facts.json").exists():
            simulate_case(part, index, folder, options.lisbon)
        case = json.loads((folder / "facts.json").read_text())
        if not options.simulate and not (folder / scores).exists():
            case |= score(part, folder)
            (folder / scores).write_text(json.dumps(case))
        print(
            folder.name,
            {key: round(each, 2) if isinstance(each, float) else each for key, each in case.items()},
            flush=True,
        )
    if not options.simulate and all((folder / scores).exists() for folder in folders):
        for name, rows in tables[part]([json.loads((folder / scores).read_text()) for folder in folders]).items():
            print(name, *rows, sep="\n") if options.first else record(name, rows)
