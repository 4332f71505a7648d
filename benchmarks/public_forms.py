"""`dbt reconstruct` and `dbt density` with no keys, on full-size imitations of the three public forms of exam.

python benchmarks/public_forms.py FOLDER

Each exam has saturated air, a tilted paddle and a thickness that is off. The truth is the density of its label, in
voxels four times as wide. Whatever is in FOLDER already is kept, so a run can be resumed.
"""

import json
import subprocess
import sys
from pathlib import Path

from figures import record

import dbt_lightning as dbt
from dbt_lightning.commands.results import Volume
from dbt_lightning.simulation.units import UNITS

EXAMS = [  # the scanner, the side, the view, and the header's error in mm
    ("hologic_dimensions", "L", "cc", -3),
    ("ge_pristina", "R", "cc", 3),
    ("ge_senoclaire", "L", "cc", -2),
    ("hologic_dimensions", "R", "mlo", 3),
    ("ge_pristina", "L", "mlo", -3),
    ("ge_senoclaire", "R", "mlo", 2),
]


def run(*arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "dbt_lightning", *arguments], check=True)


def row(folder: Path, seed: int, scanner: str, side: str, view: str, error_mm: float) -> dict[str, str]:
    keys = {
        "recipe": "clinical",
        "seed": seed,
        "laterality": side,
        "view": view,
        "thickness_mm": 42,
        "paddle_tilt_deg": 2,
    }
    if not (folder / "density.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / "exam").exists():
            dbt.simulate(scanner, **keys, flaws={"thickness_error_mm": error_mm}, out=folder / "exam")
        run("reconstruct", f"scan={folder / 'exam'}", f"out={folder / 'volume.nii.gz'}", "overwrite=true")
        run("density", f"volume={folder / 'volume.nii.gz'}", f"out={folder / 'density.json'}", "overwrite=true")
    truth = dbt.simulate({"name": scanner, "binning": 4}, **keys, photons=None)
    results = (
        dbt.density(Volume.on(truth.geometry.grid, truth.label)),
        json.loads((folder / "density.json").read_text()),
    )
    cells = {"Unit": UNITS[scanner].model, "View": side + view.upper()}
    for name, result in zip(("true", "found"), results, strict=True):
        cells[f"Gland, {name} (%)"] = f"{result['glandularity_percent']:.1f}"
        cells[f"Volume, {name} (cm³)"] = f"{sum(result['volume_cm3'].values()):.0f}"
    print(cells, flush=True)
    return cells


if __name__ == "__main__":
    record("public_forms", [row(Path(sys.argv[1]) / str(n), n, *exam) for n, exam in enumerate(EXAMS)])
