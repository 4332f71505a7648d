"""The Python that the README and the manual show, today and in earlier releases."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name

import pytest

from dbt_lightning.analysis.comparison import Case

ROOT = Path(__file__).parents[1]
SHOWN_IN_0_1 = {
    "": "Geometry Projector Scan models",
    ".analysis.comparison": "compare",
    ".analysis.density": "classify glandularity_percent",
    ".analysis.dose": "mean_glandular_dose",
    ".analysis.metrics": "PSNR interior_psnr_db psnr_db ssim",
    ".analysis.pictures": "slices_figure",
    ".analysis.report": "write_report",
    ".analysis.tuning": "tuned",
    ".cli.main": "main",
    ".compat.torch_radon": "Radon",
    ".errors": "InputError",
    ".geometry": "Scanner draw_geometry",
    ".io": "ScanOptions VolumeOptions find_subjects read_scan read_volume write_scan",
    ".models": "FBP MLTR Method Reconstructor load_model",
    ".models.checkpoint": "Checkpoint",
    ".simulation": "Phantom",
    ".training": "DBTVolumes DIRDBTnetModule",
}


def python_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL))


def run(code):
    names = {}
    exec(code, names)
    return names


@pytest.mark.parametrize("module", SHOWN_IN_0_1)
def test_the_released_imports_work(module):
    names = SHOWN_IN_0_1[module].split()
    assert set(names) < set(run(f"from dbt_lightning{module} import {', '.join(names)}"))


def test_a_moved_module_is_the_same_under_both_names():
    from dbt_lightning._moved import MOVED

    for old, new in MOVED.items():
        assert resolve_name(f"dbt_lightning.{old}:") is resolve_name(f"dbt_lightning.{new}:")


def test_a_case_keeps_its_released_argument():
    case = Case(None, "a", more=min)
    assert (case.extra_measures, case.more, replace(case, more=max).extra_measures) == (min, min, max)


def test_the_readme_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = python_in("README.md")
    quick = 'max_steps=1, data={"val_cases": 1, "test_cases": 1}, baselines=[], logger="none"'
    for full, small in (("binning=8", "binning=24, views=5"), ("max_steps=100", quick)):
        assert code.count(full) == 1
        code = code.replace(full, small)
    names = run(code)
    assert names["volume"].shape == names["scan"].geometry.volume_shape
    assert names["results"]["dir_dbtnet"]["psnr_db"] > 0 and Path("comparison/report.html").is_file()


def test_the_python_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run(
        python_in("docs/guides/python.md").replace("binning=16", "binning=64").replace("logging.basicConfig", "dict")
    )
    assert set(names["results"]) == {"fbp", "sart"} and Path("volume.nii.gz").is_file()


def test_the_tables_hold_what_the_benchmarks_wrote():
    subprocess.run([sys.executable, ROOT / "tools/build_tables.py", "--check"], check=True)


def test_the_manual_stays_short():
    pages = [page for page in (ROOT / "docs").rglob("*.md") if page.parent.name not in ("results", "api")]
    assert sum(len(page.read_text("utf-8").split()) for page in [ROOT / "README.md", *pages]) < 20_000
