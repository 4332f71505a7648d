"""Each function gives what its command gives, and takes values where the command takes files."""

import copy
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import dbt_lightning as api
from dbt_lightning.analysis import report
from dbt_lightning.errors import InputError
from dbt_lightning.models import MLTR, Method, load_model
from tests.io.samples import COUNTS, SCANNER

RUN = Path(__file__).parents[1] / "stored" / "run_v1"
PNG = b"\x89PNG"


def read(name):
    return {key: value for key, value in json.loads(Path(name).read_text("utf-8")).items() if key != "format_version"}


@pytest.fixture(scope="module")
def scan():
    return api.simulate(api.scanner("mammo890i", binning=16, views=5), seed=1)


@pytest.fixture
def scan_file(dbt):
    dbt("simulate", "geometry.binning=16", "geometry.views=5", "seed=1", "out=scan.h5")
    return "scan=scan.h5"


def test_the_projector_loads_neither_lightning_nor_hydra_and_inspect_no_lightning():
    script = (
        "import sys; from dbt_lightning import Geometry, Projector, Scan, XRay\n"
        "assert not {'pytorch_lightning', 'hydra', 'wandb'} & set(sys.modules)\n"
        "from dbt_lightning import inspect, reconstruct; import dbt_lightning.cli.dispatch\n"
        "assert not {'pytorch_lightning', 'wandb'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("name", ["mammo890i", "hologic_dimensions"])
def test_simulate(dbt, name):
    dbt("simulate", f"geometry={name}", "geometry.binning=32", "geometry.views=3", "seed=1", "out=scan.h5")
    geometry = api.scanner(name, binning=32, views=3)
    ours, theirs = api.simulate(geometry, seed=1), api.read_scan("scan.h5")
    assert ours.geometry == theirs.geometry and ours.xray == theirs.xray == api.XRay()
    assert torch.equal(ours.projections, theirs.projections) and torch.equal(ours.label, theirs.label)
    assert sorted(path.name for path in Path().iterdir()) == ["scan.h5"]


def test_a_geometry_of_ones_own_is_used_as_it_is():
    named = api.scanner("hologic_dimensions", binning=32, views=3)
    for geometry in (named.turned(5), api.Geometry.from_vectors(**named.to_dict())):
        scan = api.simulate(geometry)
        assert scan.geometry == geometry and scan.blank_counts == 16000 * 32**2


def test_read_scan_takes_a_geometry_however_it_is_given(tmp_path):
    np.save(tmp_path / "s.npy", COUNTS)
    for geometry in (SCANNER, SCANNER.build(), vars(SCANNER) | {"name": None}):
        assert api.read_scan(tmp_path / "s.npy", geometry).geometry == SCANNER.build()
    binned = api.scanner(SCANNER, binning=2)
    assert api.read_scan(tmp_path / "s.npy", binned, thickness_mm=40).geometry == binned


def test_reconstruct(dbt, scan, scan_file):
    dbt("reconstruct", scan_file, "model=mltr", "model.iterations=3", "out=v.npy")
    models = (MLTR(iterations=3), Method("m", MLTR(iterations=3)), {"name": "mltr", "iterations": 3})
    volumes = [api.reconstruct("scan.h5", "mltr", iterations=3), *(api.reconstruct(scan, model) for model in models)]
    for volume in [*volumes, *api.reconstruct([scan, "scan.h5"], MLTR(), iterations=3)]:
        np.testing.assert_array_equal(volume, np.load("v.npy"))
    dbt("reconstruct", scan_file, f"checkpoint={RUN}", "out=w.npy")
    for model in (RUN, str(RUN), load_model(RUN)):
        np.testing.assert_array_equal(api.reconstruct(scan, model), np.load("w.npy"))


def test_a_volume_is_a_tensor_that_leaves_no_trace_in_what_is_made_of_it(scan, tmp_path):
    volume = api.reconstruct(scan, "fbp")
    torch.save(volume, tmp_path / "v.pt")
    others = (torch.load(tmp_path / "v.pt", weights_only=True), copy.deepcopy(volume), volume + 0)
    assert all(type(other) is torch.Tensor and torch.equal(other, volume) for other in others)
    assert volume.grid == scan.geometry.grid
    assert volume._repr_png_().startswith(PNG) and api.scanner()._repr_png_().startswith(PNG)


def test_inspect(dbt, scan, scan_file):
    warned = dbt("inspect", "scan.h5", "reverse_angles=true", "out=a.png").err
    result = api.inspect(scan, reverse_angles=True)
    assert result.problems and all(problem in warned for problem in result.problems)
    assert result._repr_png_() == Path("a.png").read_bytes()


def test_evaluate_and_its_methods_keys(dbt, scan, scan_file, monkeypatch):
    monkeypatch.setattr(report, "write_report", lambda *arguments, **named: None)
    keys = ("models=[tv,mltr]", f"checkpoints=[{RUN}]", "model.iterations=3", "model.tv.weight=0.5")
    assert "weight=0.5" in dbt("evaluate", scan_file, *keys, "out=r").out
    methods = [{"name": "tv", "weight": 0.5}, MLTR(), RUN, "tv"]
    results = api.evaluate(methods, [scan], model={"iterations": 3}, out="s")
    assert read("s/metrics.json") == results.metrics
    for name, means in read("r/metrics.json").items():
        assert means | {"time_s": 0} == results[name] | {"time_s": 0}
    assert results["tv"]["psnr_db"] != results["tv_2"]["psnr_db"]
    assert "tv_2" in results._repr_html_()


def test_density_and_dose(dbt, scan):
    pytest.importorskip("xraylib")
    np.save("v.npy", scan.label)
    for name, keys in (("density", {}), ("dose", {"photons": 20000, "energy_kev": 20})):
        dbt(name, "volume=v.npy", *(f"{key}={value}" for key, value in keys.items()))
        assert getattr(api, name)("v.npy", **keys, out=f"again/{name}.json") == read(f"{name}.json")
        result = getattr(api, name)(scan.label, **keys)
        assert result.glandularity_percent == read(f"{name}.json")["glandularity_percent"]
        assert not result.warnings
    np.testing.assert_array_equal(result.dose_map_mgy, np.load("dose_map.npy"))


def test_an_added_config_sets_keys_too(dbt):
    Path("conf/site").mkdir(parents=True)
    Path("conf/site/ours.yaml").write_text("# @package _global_\nphotons: 7\ngeometry: {binning: 32, views: 3}\n")
    dbt("simulate", "+site=ours", "--config-dir", "conf")
    scan = api.read_scan("scan.h5")
    assert (scan.geometry.views, scan.blank_counts) == (3, 7 * 32**2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulate hydra.run.dir=x", "no effect"),
        ("simulate +colour=red", "no key colour"),
        ("simulate voxel_mm=1", "no effect"),
        ("simulate xray.paddle_mm=3", "no effect on the ideal beam"),
        ("simulate xray=w_al xray.kv=30", "'kvp'"),
        ("simulate detector.name=indirect", "detector=NAME"),
        ("inspect s.h5 variable=p", "Remove variable="),
        ("inspect s.h5 angle_column=2", "no effect"),
        ("inspect s.h5 raw_offset=8", "raw_shape"),
        ("reconstruct scan=s.h5 model=mltr model.weight=1", "no key model.weight"),
        ("reconstruct scan=s.h5 model=mltr model.name=sart", "model=NAME"),
        (f"reconstruct scan=s.h5 checkpoint={RUN} model._target_=os.getcwd", "no key model._target_"),
        ("evaluate models=[fbp] model.iterations=3", "no key of fbp"),
        ("evaluate models=[mltr] model.tv.weight=3", "no key of mltr"),
        ("evaluate models=[mltr] dose_photons=20000", "no effect"),
        ("density volume=s.h5 geometry.binning=2", "no effect"),
    ],
)
def test_a_key_that_would_do_nothing_is_refused(dbt, scan, words, message):
    api.io.write_scan("s.h5", scan)
    assert message in dbt(*words.split(), ok=False).err
    assert [path.name for path in Path().iterdir()] == ["s.h5"]


def test_a_models_class_can_be_replaced(dbt, scan, scan_file):
    dbt(
        "reconstruct",
        scan_file,
        "model=mltr",
        "model._target_=dbt_lightning.models.SART",
        "model.iterations=2",
    )
    np.testing.assert_array_equal(api.reconstruct(scan, "sart", iterations=2), np.load("volume.npy"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda scan: api.simulate(seed="one"), "seed='one'"),
        (lambda scan: api.simulate(sed=1), "'seed'"),
        (lambda scan: api.simulate(scan), "geometry takes"),
        (lambda scan: api.scanner("mammo890i", bining=2), "'binning'"),
        (lambda scan: api.reconstruct(scan.projections, "fbp"), "not a Tensor"),
        (lambda scan: api.reconstruct(scan, torch.nn.ReLU()), "not a ReLU"),
        (lambda scan: api.reconstruct(scan, "mltr", save_iterations=[1]), "no out="),
        (lambda scan: api.evaluate(["fbp"], [replace(scan)], photons=5), "no effect"),
        (lambda scan: api.evaluate(["fbp"], scan=scan), "Did you mean 'scans'"),
        (lambda scan: api.trial(["fbp"], brests=3), "Did you mean 'breasts'"),
        (lambda scan: api.dose(torch.ones(3, 4, 5)), "voxel_mm"),
    ],
)
def test_a_mistake_is_an_input_error(scan, call, message):
    with pytest.raises(InputError, match=message):
        call(scan)
