"""Every `dbt` command that the README and the manual show, run in its page's order at a small size."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import dbt_lightning as api
from dbt_lightning.io import write_volume
from tests import tiny
from tests.anatomy import hanging_breast
from tests.exams import Exam
from tests.test_manual import PAGES, ROOT, python_in

pytestmark = pytest.mark.slow

SMALL_DETECTOR = ("geometry.views=5", "geometry.detector_shape=[80,150]", "geometry.pixel_mm=[0.5,0.5]")
SMALL = {
    "simulate": ("geometry.binning=20",),
    "train": tiny.QUICK,
    "evaluate": ("geometry.binning=24", "cases=1", "validation_cases=1"),
    "trial": (*SMALL_DETECTOR, "breasts=2", "specks=4", "mass_mm=[4]", "xray=ideal"),
    "dose": ("photons=20000",),
}
"""Keys that each command gets, in place of any of the same name."""
NOT_WITH = {
    "resume=runs/": ("geometry", "data", "baselines", "logger", "trainer.accelerator"),
    "scan=[": ("geometry", "cases", "validation_cases"),
    "data=scan_folder": ("geometry", "data"),
    "checkpoints=[runs/": ("geometry",),
    "band_mm=": ("geometry.binning",),
    "logger.": ("logger",),
}
"""The starts of those keys that make no sense beside a word that starts so."""
ONLY_WITH = {"band_mm=": (*SMALL_DETECTOR, "band_mm=[5,15]", "calcifications=2"), "dose=true": ("dose_photons=20000",)}
TOO_LARGE = ("launcher=slurm", "trainer=ddp", "benchmark")
"""These have tests of their own, with a cluster or a smaller suite."""
USERS_OWN = r"proj_noi|my views|pmma20|beads\.dcm|=breast|scan\.nxs|nikon_folder|projections\.mha|views\.npy"
"""Inputs that only their formats' tests make. A command that reads one must get as far as missing it."""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = (shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines())
    return [words[1:] for words in lines if words[:1] == ["dbt"] and not set(words) & set(TOO_LARGE)]


def called_for(table, words):
    return tuple(key for start, keys in table.items() for key in keys if any(word.startswith(start) for word in words))


def shrunk(words):
    left_out = called_for(NOT_WITH, words)
    kept = [word for word in SMALL.get(words[0], ()) if not word.startswith(left_out)]
    small = {word.split("=")[0]: word for word in [*kept, *called_for(ONLY_WITH, words)]}
    return [*(word for word in words if word.split("=")[0] not in small), *small.values()]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """What the pages take for granted: the reader's scans and configs, and the tutorial's results."""
    folder, scanner = tmp_path_factory.mktemp("inputs"), {"name": "hologic_dimensions", "binning": 20}
    for name in ("exams", "scans", "phantoms", "my_conf/model", "my_configs/geometry"):
        (folder / name).mkdir(parents=True)
    for seed in range(3):
        api.simulate(scanner, recipe="clinical", seed=seed, out=folder / f"exams/{seed}")
        api.simulate(tiny.dbt(), seed=seed, out=folder / f"scans/{seed}.h5")
        np.save(folder / f"phantoms/{seed}.npy", Exam(gland=0.1 + seed / 10).attenuation())
    for name, source in (
        ("exam", "exams/0"),
        ("dicom_folder", "exams/0"),
        ("a.h5", "scans/0.h5"),
        ("b.h5", "scans/1.h5"),
    ):
        (shutil.copytree if "exams" in source else shutil.copy)(folder / source, folder / name)
    shutil.copy(next((folder / "exam").iterdir()), folder / "my_scan.dcm")
    api.reconstruct(api.simulate(scanner, recipe="clinical", out=folder / "scan.h5"), out=folder / "volume.nii.gz")
    keys = {"data": {"val_cases": 1, "test_cases": 1}, "baselines": [], "logger": "none"}
    api.train("dir_dbtnet", scanner, max_steps=1, out=folder / "runs/first", **keys)
    patient = hanging_breast()
    write_volume(folder / "mri_labels.nii.gz", patient.values, patient.grid)
    (folder / "marks.csv").write_text("scan,kind,z_mm,y_mm,x_mm,diameter_mm\na.h5,mass,22,12,0,8\n")
    (folder / "my_conf/my_models.py").write_text(python_in("docs/guides/add-a-method.md").split("   class Acr")[0])
    (folder / "my_conf/model/landweber.yaml").write_text(blocks("docs/guides/add-a-method.md", "yaml")[0])
    (folder / "my_configs/geometry/my_scanner.yaml").write_text(blocks("docs/reference/geometry.md", "yaml")[0])
    return folder


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.suffix == ".md" and commands(page)], ids=lambda p: p.stem
)
def test_a_pages_commands_run_and_write_their_outputs(dbt, inputs, page, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    outs = [word[4:] for words in commands(page) for word in words if word.startswith("out=")]
    shutil.copytree(inputs, ".", dirs_exist_ok=True)
    for out in (Path(out) for out in outs):
        shutil.rmtree(out) if out.is_dir() else [
            path.unlink() for path in Path().glob(f"{out.name.split('.')[0]}[._]*")
        ]
    for words in commands(page):
        if re.search(USERS_OWN, " ".join(words)):
            assert "There is no file" in dbt(*words, ok=False).err
            continue
        dbt(*shrunk(words))
        for out in (word[4:] for word in words if word.startswith("out=")):
            assert list(Path().glob(re.sub(r"\{\w+\}", "*", out))), words
