"""Training without labels, against the same training with them, and a cohort that is killed and resumed.

python benchmarks/unlabelled.py ct|dbt|adapt|cohort [--out runs/unlabelled]
python benchmarks/unlabelled.py cylinder DATA    # the folder with the measured cylinder's views and geometry.yaml
"""

import argparse
import logging
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from figures import record
from flaws import field

import dbt_lightning as dbt
from dbt_lightning.analysis.comparison.tuning import tuned
from dbt_lightning.analysis.measures.metrics import interior_psnr_db
from dbt_lightning.config.methods import named_method
from dbt_lightning.correction.field.detector_layout import without_roll
from dbt_lightning.correction.field.residual import fit_of
from dbt_lightning.correction.mending import mend
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.io import write_scan
from dbt_lightning.models import DBCN
from dbt_lightning.simulation.breast import clinical_breast
from dbt_lightning.training import BreastCT

BEFORE, WITHOUT, WITH = "Before training (dB)", "Without labels (dB)", "With labels (dB)"


def trained(out: Path, scans: list[dbt.Scan], loss: str, data: dict | None = None, **keys: object) -> dbt.Run:
    """A run on these scans, which lose their labels unless the loss needs them."""
    for number, scan in enumerate(scans):
        write_scan(out / "scans" / f"{number}.h5", replace(scan, label=None) if "split" in loss else scan)
    folder = {"name": "scan_folder", "folder": str(out / "scans"), "val_cases": 1, "test_cases": 1} | (data or {})
    brief = {"logger": "csv", "baselines": [], "trainer": {"limit_test_batches": 0}, "resume": "auto"}
    return dbt.train(data=folder, loss=loss, out=out / "run", **brief, **keys)


def psnr(method: object, scans: list[dbt.Scan]) -> str:
    """In the interior. FDK dims the last slices of a CT slab, so those are left out."""
    found = []
    for scan in scans:
        rows = scan.geometry.volume_shape[1] - 2 * scan.geometry.is_ct
        volume, label = dbt.reconstruct(scan, method)[:, :rows], scan.label[:, :rows]
        found.append(interior_psnr_db(volume, label, scan.geometry.grid.crop(1, 0, rows)))
    return f"{np.mean(found):.2f}"


def ct(out: Path, _: Path) -> None:
    slab = {"name": "koning_bct", "binning": 4, "views": 160, "last_angle_deg": 357.75}
    slab |= {"volume_shape": [640, 32, 640], "detector_shape": [44, 700]}
    data = BreastCT(dbt.scanner(slab.pop("name"), **slab), photons=60, every=1, target="phantom", slab=True).source
    scans, tests = ([data.case(split, n) for n in range(count)] for split, count in (("test", 2), ("val", 2)))
    scans += [data.fixed_scan(data.training_draw((n, 1), data.geometry), 60) for n in range(8)]
    keys = {"model": {"name": "red_cnn", "slices": 1, "filters": 16, "layers": 6}, "max_steps": 800}
    runs = [trained(out / loss, scans, loss, **keys) for loss in ("view_split", "mse")]
    row = {BEFORE: psnr("fbp", tests), WITHOUT: psnr(runs[0], tests), WITH: psnr(runs[1], tests)}
    record("unlabelled", [{"Task": "RED-CNN on low-dose breast CT", "Loss": "view_split", **row}], keys=1)


def dbt_denoiser(out: Path, _: Path) -> None:
    geometry, scans = field("ge_senoclaire", 0.1, size := (20, 9, 28)), []
    for seed in range(8):
        keys = {"phantom": clinical_breast(geometry, np.random.default_rng(seed), size), "detector": "ge", "seed": seed}
        low, high = (dbt.simulate(geometry, photons=photons, **keys) for photons in (300, 30000))
        scans.append(replace(low, label=dbt.reconstruct(high, DBCN(iterations=7), align=False)))
    keys = {"model": {"name": "dngan", "filters": 16, "layers": 6}, "max_steps": 800}
    runs, tests = [trained(out / loss, scans[2:], loss, **keys) for loss in ("dose_split", "mse")], scans[:2]
    row = {BEFORE: psnr(DBCN(iterations=7), tests), WITHOUT: psnr(runs[0], tests), WITH: psnr(runs[1], tests)}
    record("unlabelled", [{"Task": "DNGAN's denoiser on DBT at 0.1 mm", "Loss": "dose_split", **row}], keys=1)


def adapt(out: Path, _: Path) -> None:
    def exams(seeds: range, **keys: object) -> list[dbt.Scan]:
        scans = []
        for seed in seeds:
            rng = np.random.default_rng((seed, 29))
            geometry = field("ge_senoclaire", 1.2, size := (rng.uniform(35, 60), 70, 125))
            breast = clinical_breast(geometry, rng, size)
            scans.append(dbt.simulate(geometry, phantom=breast, xray="w_rh", lesions="held_out", seed=seed, **keys))
        return scans

    foreign = {"photons": 40, "detector": {"blur_sigma_pixels": 7.0}}
    scans, parent = exams(range(10), **foreign), "pretrained:universal2"
    keys = {"init": parent, "max_steps": 50, "optimizer": {"lr": 1e-4, "ramp_steps": 10}}
    runs = [trained(out / loss, scans, loss, **keys) for loss in ("view_split", "log_mse")]
    rows, labelled = [], out / "log_mse/run/checkpoints/last.ckpt"  # best.ckpt goes by the PSNR with the skin
    for name, tests in {"foreign": exams(range(20, 23), **foreign), "ordinary": exams(range(20, 23))}.items():
        row = {BEFORE: psnr(parent, tests), WITHOUT: psnr(runs[0], tests), WITH: psnr(labelled, tests)}
        rows.append({"Task": f"Fine-tuned universal2, on {name} exams", "Loss": "view_split", **row})
    record("unlabelled", rows, keys=1)


def cylinder(out: Path, data: Path) -> None:
    """Every fifth view takes no part in training or tuning. Slabs along the axis stand in for subjects."""
    whole = mend(dbt.read_scan(data / "views", data / "geometry.yaml", axes="view,col,row", quantity="counts"))[0]
    whole = replace(without_roll(whole), warnings=(), valid=None).select_rows(40, 310).binned(2)
    bands, unseen = Bands(whole.geometry), list(range(2, 90, 5))
    slabs = [whole.select_band(bands.of_rows(start, start + 18)) for start in range(4, 112, 18)]
    wide = [s.on_grid_of(s.geometry.with_grid(s.geometry.grid.crop(0, -20, 108).crop(2, -20, 108))) for s in slabs]
    given = [slab.select_views([view for view in range(90) if view not in unseen]) for slab in wide]
    others, unet = given[:3] + given[4:], {"name": "unet", "filters": 8, "depth": 2}
    makers = {
        "FDK": lambda: "fbp",
        "Tuned TV": lambda: tuned(named_method("tv"), given[:1], "view_split"),
        "U-Net": lambda: trained(out / "unet", others, "view_split", model=unet, max_steps=300),
    }
    for name, make in makers.items():
        volume = dbt.reconstruct(given[3], make(), correct=False, align=False)
        error = fit_of(replace(wide[3].select_views(unseen), valid=inner_rows(wide[3], unseen)), volume).residual
        record("unlabelled_cylinder", [{"Method": name, "Error on unseen views (%)": f"{100 * error:.2f}"}], keys=1)


def inner_rows(scan: dbt.Scan, views: list[int]) -> torch.Tensor:
    valid = torch.zeros_like(scan.projections[views], dtype=torch.bool)
    valid[:, 5:-5] = True
    return valid


def cohort(out: Path, _: Path) -> None:
    small = {"views": 7, "gap_mm": 20, "detector_shape": [20, 30], "pixel_mm": [4, 4], "voxel_mm": [5, 4, 4]}
    for seed in range(48):
        write_scan(out / f"exams/{seed}.h5", dbt.simulate(small, seed=seed))
    (out / "exams/empty.h5").write_bytes(b"")
    (out / "exams/cut.h5").write_bytes((out / "exams/0.h5").read_bytes()[:5000])
    command = [sys.executable, "-m", "dbt_lightning", "reconstruct", "scan=exams/*", "model=sart", "resume=auto"]
    quiet, rng = {"cwd": out, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}, np.random.default_rng(0)
    subprocess.run([*command, "out=whole"], **quiet)
    for count in np.sort(rng.choice(45, 3, replace=False)) + 1:
        with subprocess.Popen([*command, "out=killed"], **quiet) as process:
            while len(list(out.glob("killed/[!.]*.npy"))) < count and process.poll() is None:
                time.sleep(0.02)
            time.sleep(rng.uniform(0, 0.3))
            process.kill()
    subprocess.run([*command, "out=killed"], **quiet)
    whole, killed = (
        {path.relative_to(out / name): path.read_bytes() for path in (out / name).rglob("*") if path.is_file()}
        for name in ("whole", "killed")
    )
    differ = [name for name in {*whole, *killed} if whole.get(name) != killed.get(name)]
    print(f"{len(whole)} files, of which {len(differ)} differ after three kills: {differ}")


if __name__ == "__main__":
    parts = {"ct": ct, "dbt": dbt_denoiser, "adapt": adapt, "cylinder": cylinder, "cohort": cohort}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--out", type=Path, default=Path("runs/unlabelled"))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    parts[options.part](options.out / options.part, options.data)
