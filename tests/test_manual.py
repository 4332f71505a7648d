"""The Python that the README and the manual show."""

import re
import subprocess
import sys
from pathlib import Path
from pkgutil import resolve_name

import pytest

from dbt_lightning.analysis.measures.metrics import Truth

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), *sorted((ROOT / "notebooks").glob("*.ipynb"))]


def python_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL))


def run(code):
    names = {}
    exec(code, names)
    return names


def test_every_name_that_the_manual_shows_can_be_imported():
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    names = set(re.findall(r"\bdbt_lightning(?:\.\w+)+", text))
    for module, imported in re.findall(r"from (dbt_lightning[\w.]*) import ([\w, ]+)", text):
        names |= {f"{module}.{name.split()[0]}" for name in imported.split(",")}
    assert len(names) > 50
    for name in sorted(names):
        resolve_name(name)


@pytest.mark.parametrize("page", sorted((ROOT / "docs/api").glob("*.md")), ids=lambda page: page.stem)
def test_the_api_pages_say_truly_where_to_import_from(page):
    for package, part in re.findall(
        r"Import \w+ from `(.+?)`(.*?)(?=Import \w+ from|\Z)", page.read_text("utf-8"), re.S
    ):
        for name in re.findall(r"^::: (\S+)", part, re.M):
            assert name.rpartition(".")[0] == package


def test_the_readme_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = python_in("README.md")
    quick = 'max_steps=1, data={"val_cases": 1, "test_cases": 1}, baselines=[], logger="none"'
    for full, small in (("binning=8", "binning=24, views=5"), ("max_steps=100", quick)):
        assert code.count(full) == 1
        code = code.replace(full, small)
    names = run(code)
    assert names["volume"].shape == names["scan"].geometry.volume_shape
    scan, results = names["scan"], names["results"]
    truth = Truth(scan.label, scan.geometry.grid)
    assert truth.psnr_db(names["volume"]) > results["fbp"]["psnr_db"] + 3
    trained = truth.psnr_db(names["dbt"].reconstruct(scan, names["run"]))
    assert results["dir_dbtnet"]["psnr_db"] == pytest.approx(trained, abs=0.05)
    assert trained > truth.psnr_db(scan.label.mean().expand_as(scan.label)) + 1
    assert Path("comparison/report.html").is_file()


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
    assert sum(len(page.read_text("utf-8").split()) for page in [ROOT / "README.md", *pages]) < 21_000
