"""The tube on its way from `xray=` through files to the correction."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import dbt_lightning as api
from dbt_lightning.analysis import report
from dbt_lightning.commands import evaluate_cases
from dbt_lightning.correction import correct
from dbt_lightning.errors import InputError
from dbt_lightning.io import write_scan
from tests.io.samples import dicom_folder

SMALL = {"binning": 16, "views": 5}
TUBE = {"name": "w_al", "kvp": 30}


@pytest.fixture(scope="module")
def ideal():
    return api.simulate(SMALL)


@pytest.fixture(scope="module")
def real():
    return api.simulate(SMALL, xray=TUBE)


def level(volume, ideal):
    """The total attenuation, as a share of the truth's."""
    return float(torch.as_tensor(volume).sum() / ideal.label.sum())


def test_a_scan_is_corrected_by_default_and_never_twice(dbt, real, ideal):
    keys = ("geometry.binning=16", "geometry.views=5", "xray=w_al", "xray.kvp=30")
    dbt("simulate", *keys, "out=raw.h5")
    dbt("simulate", *keys, "correct=true", "out=clean.h5")
    assert torch.equal(api.read_scan("raw.h5").projections, real.projections)

    def volume(*words):
        outcome = dbt("reconstruct", "model=sart", "model.iterations=3", "overwrite=true", *words)
        return np.load("volume.npy"), outcome

    right, outcome = volume("scan=raw.h5")
    assert "W/Al 0.7 mm at 30 kVp" in outcome.out and not outcome.err
    assert level(right, ideal) == pytest.approx(level(api.reconstruct(ideal, "sart", iterations=3), ideal), rel=0.05)
    np.testing.assert_array_equal(api.reconstruct(real, "sart", iterations=3), right)
    np.testing.assert_array_equal(volume("scan=clean.h5", "xray=w_rh")[0], right)
    measured = volume("scan=raw.h5", "correct=false")[0]
    assert level(measured, ideal) < 0.85
    np.testing.assert_array_equal(volume("scan=raw.h5", "xray=ideal")[0], measured)


def test_keys_and_files_say_which_tube_to_correct_for(dbt, real):
    assert api.inspect(real, xray={"kvp": 33}).scan.xray == replace(real.xray, kvp=33)
    write_scan("unknown.h5", replace(real, xray=None))
    Path("my tube.yaml").write_text("format_version: 1\nanode: W\nfilter: Al\nkvp: 30\n")
    assert torch.equal(api.inspect("unknown.h5", xray="my tube.yaml").scan.projections, correct(real).projections)
    outcome = dbt("reconstruct", "scan=unknown.h5", "model=fbp", "xray=my tube.yaml", "xray.kvp=28")
    assert "at 28 kVp" in outcome.out and not outcome.err
    assert "is assumed" in dbt("reconstruct", "scan=unknown.h5", "model=fbp", "xray=w_al", "out=w.npy").err
    for text, message in (("format_version: 2\nanode: W\n", "Upgrade"), ("paddle_mm: 3\n", "Name a tube")):
        Path("bad.yaml").write_text(text)
        assert message in dbt("inspect", "unknown.h5", "xray=bad.yaml", ok=False).err


def test_a_dicom_header_is_enough(tmp_path):
    tube = {"KVP": 30, "AnodeTargetMaterial": "TUNGSTEN", "FilterMaterial": "ALUMINUM", "FilterThicknessMaximum": 0.7}
    folder = dicom_folder(tmp_path / "d", **tube)
    recorded, seen = api.read_scan(folder), api.inspect(folder).scan
    assert (recorded.corrected, seen.corrected) == (False, True)
    assert seen.projections.quantile(0.9) > 1.2 * recorded.projections.quantile(0.9) > 0  # the peak is a metal bead


def test_evaluate_corrects_the_whole_field_before_it_cuts_a_band(real, monkeypatch):
    seen = []
    monkeypatch.setattr(
        evaluate_cases,
        "Case",
        lambda scan, *a, _case=evaluate_cases.Case, **k: seen.append(scan) or _case(scan, *a, **k),
    )
    api.evaluate("fbp", real, band_mm=[0, 5], validation_cases=0)
    rows = seen[0].geometry.detector_shape[0]
    assert rows < real.geometry.detector_shape[0]
    assert torch.equal(seen[0].projections, correct(real).projections[:, :rows])


def test_evaluate_simulates_the_tube(dbt, monkeypatch):
    monkeypatch.setattr(report, "write_report", lambda *arguments, **named: None)
    keys = ("models=[sart]", "geometry.binning=24", "geometry.views=5", "cases=1", "validation_cases=1", "xray=any")
    errors = []
    for word in ("true", "false"):
        dbt("evaluate", *keys, f"correct={word}", f"out={word}")
        errors.append(json.loads(Path(word, "metrics.json").read_text("utf-8"))["sart"]["psnr_db"])
    assert errors[0] > errors[1] + 0.5


def test_density_refuses_a_volume_that_was_not_corrected(real, ideal):
    assert not api.density(ideal.label).warnings
    volume = api.reconstruct(real, "mltr", iterations=10, correct=False)
    with pytest.raises(InputError, match="correct=false"):
        api.density(volume)
    with pytest.raises(InputError, match="fat"):
        api.density(volume.numpy(), voxel_mm=volume.grid.voxel_mm)


def test_the_lower_attenuation_of_breast_ct_raises_no_doubt():
    scan = api.simulate({"name": "koning_bct", "binning": 16, "views": 12, "keep_views": None})
    assert not api.density(scan.label, voxel_mm=scan.geometry.voxel_mm).warnings
    with pytest.raises(InputError, match="pure fat"):
        api.density(0.8 * scan.label, voxel_mm=scan.geometry.voxel_mm)
