"""The exams that benchmarks/exams.py scores: another generator's breasts or patients', on three makers' units.

Each case is a folder with `truth.h5` (the scan with its label), `facts.json`, and a DICOM folder for each header.
"""

import json
import math
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import dbt_lightning as dbt
from dbt_lightning import config
from dbt_lightning.geometry import Grid, Scanner
from dbt_lightning.io import write_scan
from dbt_lightning.io.imitation import Exam, write_exam
from dbt_lightning.physics.tissues import DENSITY_G_PER_CM3, Tissue, attenuation_per_mm
from dbt_lightning.simulation import HeldOutLesionGenerator, Phantom
from dbt_lightning.simulation.exposure_control import tissue_share
from dbt_lightning.simulation.flaws import Flaws
from dbt_lightning.simulation.held_out import HeldOutBreast, rounded_radii_mm
from dbt_lightning.simulation.units import UNITS
from tests.anatomy import lisbon_exam

COUNTS = {"flawed": 60, "clean": 15, "specks": 3, "patients": 30}
SCANNERS = ("hologic_dimensions", "siemens_inspiration", "ge_pristina")

_SPECK_DEPTH_MM = 2.0
_SPECKS_AT_A_PLATE, _SPECK_MM, _SPECKS_APART_MM = 12, 0.3, 4.0
_MISSING = (
    ("FilterMaterial",),
    ("Grid",),
    ("AnodeTargetMaterial",),
    ("FilterThicknessMinimum", "FilterThicknessMaximum"),
    ("DetectorType",),
    ("DistanceSourceToPatient",),
)


def cropped_scanner(name: str, pixel_mm: float, size_mm: np.ndarray, way: int) -> Scanner:
    """The unit with binned pixels, and a detector that just holds the shadow of a breast of this size."""
    whole, unit, (thickness, length, width) = config.scanner(name), UNITS[name], size_mm
    binning, top = max(round(pixel_mm / whole.pixel_mm[0]), 1), whole.gap_mm + thickness
    angles = np.multiply(unit.sweep_deg, way if unit.sweeps_both_ways else 1)
    growth = unit.source_to_detector_mm / (unit.source_to_detector_mm - top)
    swing = (top - 0.3 * thickness) * math.tan(math.radians(np.abs(angles).max()))
    field = growth * np.array([1.05 * length + 8, 1.05 * width + 2 * swing + 14])
    shape = np.minimum(np.ceil(field / whole.pixel_mm), whole.detector_shape) // binning * binning
    keys = {"angles_deg": angles.tolist(), "source_to_detector_mm": unit.source_to_detector_mm}
    return replace(whole, **keys, detector_shape=tuple(shape.astype(int).tolist()), binning=binning)


def histories(name: str, thickness_mm: float) -> int:
    """Enough for an error of about 1% in the signal behind the breast, in the mean over the views."""
    return round(max(5e6 * math.exp((thickness_mm - 50) / 22) * (0.4 if UNITS[name].xray.grid else 1), 2e6))


def composition(breast: Phantom, field: Grid, slope: float) -> dict[str, float]:
    """The share of gland by mass and the volume, within the field, once each column is pressed under the paddle."""
    shape = np.ceil(np.array([breast.thickness_mm, *field.size_mm[1:]]) / (0.25, 0.7, 0.7))
    grid = Grid.from_corner(shape, np.array([breast.thickness_mm, *field.size_mm[1:]]) / shape, field.low_mm)
    labels, table = breast.tissues(grid), attenuation_per_mm()
    values = breast.background(grid) if labels is None else table[labels]
    cm3 = (1 - slope * grid.axis_mm(1) / breast.thickness_mm) * np.prod(grid.voxel_mm) / 1000
    fat, gland = (
        DENSITY_G_PER_CM3[tissue] * np.isclose(values, table[tissue]).sum((0, 2)) @ cm3
        for tissue in (Tissue.ADIPOSE, Tissue.GLAND)
    )
    volume = (values > table[Tissue.SKIN] / 2).sum((0, 2)) @ cm3
    return {"gland_percent": float(100 * gland / (fat + gland)), "volume_cm3": float(volume)}


def with_specks_at_the_plates(breast: HeldOutBreast, rng: np.random.Generator) -> HeldOutBreast:
    """On a lattice, where the breast touches both plates. Half are near the support, and half near the paddle."""
    grid = breast.box.with_voxels((1, _SPECKS_APART_MM, _SPECKS_APART_MM))
    touches = (breast.background(grid)[[0, int(breast.thickness_mm) - 1]] > 0.05).all(0)
    places = grid.point_at(np.insert(rng.permutation(np.argwhere(touches)), 0, 0, axis=1))[: 2 * _SPECKS_AT_A_PLATE]
    heights = np.resize([_SPECK_DEPTH_MM, breast.thickness_mm - _SPECK_DEPTH_MM], len(places))
    places[:, 0], make = grid.low_mm[0] + heights, HeldOutLesionGenerator(rng)
    return breast.with_lesions([make.speck(at + rng.uniform(-0.5, 0.5, 3) * (0, 1, 1), _SPECK_MM) for at in places])


def drawn_breast(part: str, index: int, name: str, rng: np.random.Generator) -> tuple[Phantom, Scanner, str, str]:
    """With a scanner that holds it, its side and its view."""
    thickness = round(rng.uniform(30, 38) if part == "specks" else rng.uniform(30, 80), 1)
    width = 72.0 if part == "specks" else (100 + thickness) * rng.uniform(0.85, 1.15)
    size = np.array([thickness, width * (0.55 if part == "specks" else rng.uniform(0.45, 0.62)), width])
    # Most breasts are fatty, and thin ones are denser.
    gland_share = float(np.clip(rng.lognormal(math.log(0.19 * (55 / thickness) ** 0.8), 0.55), 0.05, 0.55))
    side, view = str(rng.choice(["L", "R"])), "MLO" if part != "specks" and index // 3 % 3 == 1 else "CC"
    scanner = cropped_scanner(name, 0.16 if part == "specks" else 0.82, size, rng.choice([-1, 1]))
    field = scanner.build(thickness).grid
    middle = 0.0
    if view == "MLO":  # it runs off the field toward the axilla
        size[2] = 1.25 * field.size_mm[2]
        middle = (-1 if side == "L" else 1) * 0.28 * field.size_mm[2]
    breast = HeldOutBreast(rounded_radii_mm(size, rng), thickness, (scanner.gap_mm, 0, middle), gland_share, rng)
    breast.extent_x_mm = breast.box.low_mm[2], breast.box.high_mm[2]
    breast = with_specks_at_the_plates(breast, rng) if part == "specks" else breast
    return breast, scanner, side, view


def patients_breast(index: int, name: str, rng: np.random.Generator, lisbon: Path) -> tuple[Phantom, Scanner, str, str]:
    """As `drawn_breast`. Each of the ten breasts comes once on each scanner, without its tumours."""
    side, view = "LR"[index // 3 % 2], "MLO" if (index + index // 3) % 3 == 1 else "CC"
    with tempfile.TemporaryDirectory() as scratch:
        exam = lisbon_exam(sorted(lisbon.glob("*.zip"))[index // 6], Path(scratch))
    breast = dbt.compress(exam, laterality=side, view=view.lower(), seed=index).with_lesions([])
    size = np.array([breast.thickness_mm, *breast.grid.size_mm[1:]])
    scanner = cropped_scanner(name, 0.82, size, rng.choice([-1, 1]))
    return breast.placed(scanner.build(breast.thickness_mm)), scanner, side, view


def simulate_case(part: str, index: int, folder: Path, lisbon: Path | None) -> None:
    rng, name = np.random.default_rng((list(COUNTS).index(part), index)), SCANNERS[index % 3]
    made = patients_breast(index, name, rng, lisbon) if part == "patients" else drawn_breast(part, index, name, rng)
    (breast, scanner, side, view), is_flawed = made, part in ("flawed", "patients")
    thickness = round(breast.thickness_mm, 1)
    field = scanner.build(thickness).grid
    fall_mm = rng.uniform(0, 10) * is_flawed
    slope = fall_mm / breast.extent_y_mm[1]

    shutil.rmtree(folder, ignore_errors=True)
    scan = dbt.simulate(
        scanner,
        phantom=breast,
        xray={"scatter": "monte_carlo", "scatter_photons": histories(name, thickness)},
        paddle_tilt_deg=math.degrees(math.atan(slope)),
        view=view.lower(),
        laterality=side,
        flaws={"saturation": "none"},
        seed=int(rng.integers(2**31)),
        out=folder / "true",
    )
    unit, headers = UNITS[name], {}
    facts = {"scanner": name, "view": side + view, "thickness_mm": thickness, "fall_mm": fall_mm}
    if is_flawed:
        # Behind a thin breast the air may not reach the unit's own ceiling.
        air = unit.tissue_reading / tissue_share(scan)
        true = Flaws(ceiling=int(np.clip(rng.uniform(0.5, 0.8) * air, 1000, unit.ceiling)))
        errors = {"thickness_error_mm": round(rng.uniform(-5, 5), 1), "kvp_error": round(rng.uniform(-1, 1), 1)}
        errors["missing_tags"] = _MISSING[rng.integers(len(_MISSING))]
        headers, facts = {"true": true, "flawed": replace(true, **errors)}, facts | errors
    elif part == "specks":
        errors = {"thin": -rng.uniform(3, 5), "thick": rng.uniform(3, 5)}
        headers = {"true": Flaws()} | {key: Flaws(thickness_error_mm=mm) for key, mm in errors.items()}
    for header, flaws in headers.items():
        write_exam(folder / header, Exam(scan, scanner, side, view, flaws))
    write_scan(folder / "truth.h5", scan)
    (folder / "facts.json").write_text(json.dumps(facts | composition(breast, field, slope)))  # which marks it as whole
