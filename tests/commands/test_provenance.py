import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dbt_lightning as api
from dbt_lightning.commands.results import Volume
from dbt_lightning.errors import InputError
from dbt_lightning.io import read_volume, write_volume
from dbt_lightning.io.provenance import Provenance, read_provenance
from dbt_lightning.positioning import Positioning

pytest.importorskip("spekpy")

SCANNER = {"name": "hologic_dimensions", "binning": 24, "views": 7}
QUICK = {"photons": 20_000}


@pytest.fixture(scope="module")
def scan():
    simulated = api.simulate(SCANNER, xray={"name": "w_al", "kvp": 35}, correct=True)
    return replace(simulated, air_kerma_mgy=6.5, positioning=Positioning("R", "MLO", -45))


@pytest.fixture(scope="module")
def volume(scan):
    """What a perfect method would return."""
    return Volume.on(scan.geometry.grid, scan.label, provenance=Provenance.of(scan, "perfect", True))


def test_reconstruct_records_the_exam_with_no_path(scan, tmp_path):
    path = tmp_path / "Jane Doe.npy"
    made = api.reconstruct(scan, "sart", iterations=1, save_iterations=[1], align=False, out=path, pictures=False)
    assert made.provenance == Provenance.of(scan, "sart", True) == read_provenance(path)
    assert read_provenance(tmp_path / "Jane Doe_iteration_1.npy") == made.provenance
    assert "Doe" not in (tmp_path / "Jane Doe.npy.json").read_text()
    api.reconstruct(scan, "fbp", align=False, out=path, pictures=False, overwrite=True)
    assert [each.name for each in tmp_path.glob("*.json")] == ["Jane Doe.npy.json"]
    assert not read_provenance(path).is_attenuation


@pytest.mark.parametrize("ending", ["npy", "nii.gz", "nrrd", "mhd", "tif", "dcm"])
def test_every_format_keeps_the_exam_and_no_other_volume_inherits_it(volume, tmp_path, ending):
    path, other = tmp_path / f"v.{ending}", tmp_path / "other" / f"v.{ending}"
    write_volume(path, volume, volume.grid)
    assert read_provenance(path) == volume.provenance
    assert read_volume(path).grid.voxel_mm == pytest.approx(volume.grid.voxel_mm)
    write_volume(other, volume.flip(0), volume.grid)
    shutil.copytree(other.parent, tmp_path, dirs_exist_ok=True)
    assert read_provenance(path) is None
    write_volume(path, volume.numpy(), volume.grid)
    assert not list(tmp_path.glob("*.json"))


def test_a_record_that_is_damaged_newer_or_another_programs_is_not_misread(scan, volume, tmp_path):
    path, record = tmp_path / "v.npy", tmp_path / "v.npy.json"
    write_volume(path, volume, volume.grid)
    text = record.read_text()
    for written, message in (
        (text[:200], "damaged"),
        (json.dumps(json.loads(text) | {"format_version": 2}), "Upgrade"),
    ):
        record.write_text(written)
        with pytest.raises(InputError, match=message):
            api.density(path)
    record.write_text("{}")
    assert read_provenance(path) is None
    path.unlink()
    with pytest.raises(InputError, match="already exists"):
        api.reconstruct(scan, "fbp", out=path)


def test_the_dose_is_that_of_the_exam(dbt, volume):
    write_volume("v.npy", volume, volume.grid)
    dbt("density", "volume=v.npy")
    dbt("dose", "volume=density_labels.npy", "photons=20000")
    found = json.loads(Path("dose.json").read_text("utf-8"))
    assert set(found["origins"].values()) == {"exam"} and (found["views"], found["air_kerma_mgy"]) == (7, 6.5)
    assert found["tube"] == {
        "anode": "W", "filter": "Al", "filter_mm": 0.7, "kvp": 35, "hvl_mm_al": pytest.approx(0.63, abs=0.03),
    }  # fmt: skip
    tube = {"kvp": 35, "filter": "Al", "hvl_mm_al": found["tube"]["hvl_mm_al"]}
    given = api.dose(volume.numpy(), voxel_mm=volume.grid.voxel_mm, geometry=SCANNER, tube=tube, **QUICK)
    assert found["mean_glandular_dose_mgy"] == pytest.approx(6.5 * given.mean_glandular_dose_mgy, rel=0.1)
    assert not found["warnings"] + given.warnings


def test_what_is_given_wins_over_the_exam_key_by_key(dbt, volume):
    write_volume("v.npy", volume, volume.grid)
    dbt("dose", "volume=v.npy", "photons=20000", "tube.filter_mm=1.4", "air_kerma_mgy=1", "geometry=ge_senoclaire")
    found = json.loads(Path("dose.json").read_text("utf-8"))
    assert (found["tube"]["kvp"], found["air_kerma_mgy"], found["views"]) == (35, 1, 9)
    assert found["tube"]["hvl_mm_al"] > 0.8
    assert api.dose(volume, energy_kev=20, **QUICK).tube is None
    with pytest.raises(InputError, match="geometry=NAME"):
        api.dose(volume, angles_deg=[0])


def test_the_dose_of_bare_values_says_what_it_assumes(volume):
    found = api.dose(volume.numpy()[:, :-1], voxel_mm=volume.grid.voxel_mm, **QUICK)
    assert set(found.origins.values()) == {"assumed"}
    assert "its scanner" in found.warnings[0] and "its tube" in found.warnings[1]
    with pytest.raises(InputError, match="no breast does"):
        api.dose(volume.numpy(), voxel_mm=np.multiply(volume.grid.voxel_mm, 10).tolist(), **QUICK)


@pytest.mark.parametrize("measure", [api.density, api.dose])
def test_an_fbp_has_no_density_and_no_dose(scan, tmp_path, measure):
    made = api.reconstruct(scan, "fbp", align=False, out=tmp_path / "v.nii", pictures=False)
    for given in (made, tmp_path / "v.nii", made.numpy()):
        with pytest.raises(InputError, match="FBP"):
            measure(given, voxel_mm=made.grid.voxel_mm)


def test_a_breast_that_is_spread_beyond_its_outline_is_refused(volume):
    values = volume.numpy().copy()
    values[: len(values) // 2] = values[: len(values) // 2].clip(max=0.043)
    with pytest.raises(InputError, match="less than fat"):
        api.density(Volume.on(volume.grid, volume.new_tensor(values), provenance=volume.provenance))
