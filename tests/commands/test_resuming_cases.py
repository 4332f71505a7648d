"""Resumed cohorts, studies and runs never keep a result whose inputs have changed."""

import argparse
import csv
import json
import logging
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pydicom
import pytest
import torch
from matplotlib.figure import Figure

import dbt_lightning as api
from dbt_lightning._files import write_text
from dbt_lightning.cli.main import COMMANDS
from dbt_lightning.commands import benchmark_cases
from dbt_lightning.commands.benchmark_cases import SUITES, SYSTEMS, Suite
from dbt_lightning.commands.breasts import BreastReader
from dbt_lightning.commands.declaration import declaration_of
from dbt_lightning.commands.methods import inputs_of, method_of
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.io import write_scan, write_volume
from dbt_lightning.io.digests import digest
from dbt_lightning.models import FBP
from dbt_lightning.studies.launching import Launcher
from dbt_lightning.studies.records import Records
from dbt_lightning.studies.runner import Case, Findings, Runner, at_once

STORED = Path(__file__).parents[1] / "stored_cases"
ARC = {"views": 5, "gap_mm": 20, "detector_shape": [10, 16], "pixel_mm": [8, 8], "voxel_mm": [8, 8, 8]}
COARSE = {"name": "hologic_dimensions", "binning": 32}
MODEL = """
import torch
from dbt_lightning.models import Reconstructor
SCALE = {constant}
def helper(volume):
    return volume * {helper}
class Mine(Reconstructor):
    def __init__(self, gain=1.0):
        super().__init__()
        self.gain = gain
        self.register_buffer("weight", torch.tensor({weight}, dtype=torch.float64))
    def forward(self, scan, projector):
        return helper(projector.adjoint(scan.projections)) * SCALE * self.gain * float(self.weight) * {code}e-4
"""
TRAINED = """
import torch
from dbt_lightning.models import Reconstructor
class Mine(Reconstructor):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.rand(()))
    def forward(self, scan, projector):
        return projector.adjoint(scan.projections) * self.gain * {code}e-4
def loss(result, label):
    return (result - label).abs().mean() * {loss}
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def scans():
    return [api.simulate(ARC, seed=seed) for seed in range(3)]


def put(scan, path):
    Path(path).unlink(missing_ok=True)
    write_scan(Path(path), scan)


def cohort(scan="exams/*", out="v", model="fbp", **keys):
    return api.reconstruct(scan, model, out=out, pictures=False, align=False, **{"resume": "auto"} | keys)


def rows(path="v/summary.csv"):
    with Path(path).open(encoding="utf-8") as file:
        return {row.get("scan") or row.get("case") or row["volume"]: row for row in csv.DictReader(file)}


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def model(constant=1, helper=1, weight=1, code=1, gain=1):
    exec(MODEL.format(**locals()), space := {"__name__": "notebook"})
    return space["Mine"](gain)


def physics(factor):
    class Scaled(api.Projector):
        def adjoint(self, projections):
            return super().adjoint(projections) * factor

    return Scaled


def model_changes():
    return dict.fromkeys(("constant", "helper", "weight", "code", "gain", "physics"), 1)


def method_keys(values):
    own = {key: values[key] for key in model_changes() if key != "physics"}
    return model(**own), {"projector": physics(values["physics"]), "resume": "auto", "out": "out"}


def tube_file(values):
    Path("tube.yaml").write_text(f"anode: W\nfilter: Al\nfilter_mm: 0.7\nkvp: {28 * values['tube']}\n")
    return "tube.yaml"


def scan_files(values, scans):
    for name, scan in zip("ab", scans, strict=False):
        put(replace(scan, projections=scan.projections * (values["scan"] if name == "b" else 1)), f"exams/{name}.h5")
    np.savetxt("angles.txt", scans[0].geometry.angles_deg * values["angles"])
    return {"angles": "angles.txt", "thickness_mm": 30 * values["thickness"], "correct": False, "align": False}


def a_cohort(values, scans):
    method, keys = method_keys(values)
    keys |= scan_files(values, scans) | {"xray": tube_file(values), "pictures": False}
    api.reconstruct("exams/*", method, **keys)


def a_raw_cohort(values, scans):
    Path("exams/a/series").mkdir(parents=True, exist_ok=True)
    counts = 1e4 * np.exp(-scans[0].projections.numpy())
    for number, view in enumerate(counts):
        np.save(f"exams/a/series/{number}.npy", view * (values["view"] if number == 3 else 1))
    np.save("flat.npy", np.full(counts.shape[1:], 1e4 * values["flat"]))
    np.save("dark.npy", np.full(counts.shape[1:], values["dark"]))
    Path("unit.yaml").write_text(json.dumps(ARC | {"gap_mm": 20 * values["geometry"]}))
    cohort(out="out", geometry="unit.yaml", flat="flat.npy", dark="dark.npy", thickness_mm=37, correct=False)


def an_evaluation(values, scans):
    method, keys = method_keys(values)
    Path("marks.csv").write_text(f"kind,z_mm,y_mm,x_mm,diameter_mm\nmass,35,{20 * values['lesions']},0,12\n")
    keys |= scan_files(values, scans) | {"xray": tube_file(values), "lesions": "marks.csv", "validation_cases": 0}
    api.evaluate([method], "exams/*", **keys)


def a_trial(values, scans):
    method, keys = method_keys(values)
    Path("breast.mha").unlink(missing_ok=True)
    grid = Grid((20, 40, 60), (2, 2, 2), (10, 40, 0))
    write_volume("breast.mha", np.full(grid.shape, 0.05 * values["phantom"], np.float32), grid)
    keys |= {"geometry": COARSE, "phantom": "breast.mha", "xray": tube_file(values), "dose": values["dose"]}
    api.trial([method], breasts=2, photons_per_mm2=1e7 * values["photons"], **keys)


def a_simulated_evaluation(values, scans):
    keys = {"geometry": ARC | {"gap_mm": 20 * values["geometry"]}, "photons": 1e4 * values["photons"], "cases": 2}
    keys |= {"xray": tube_file(values), "detector": {"name": "indirect", "readout_photons": 3 * values["detector"]}}
    keys |= {"seed": int(values["seed"] > 1), "validation_cases": 1 + (values["validation"] > 1), "correct": False}
    api.evaluate([{"name": "fbp", "cutoff": 0.5 * values["cutoff"]}], resume="auto", out="out", **keys)


def a_benchmark(values, scans):
    method, keys = method_keys(values)
    suite = Suite(4 * values["suite"], (35,), 1, SYSTEMS[:1], systems=SYSTEMS[:1])
    with patch.dict(SUITES, quick=suite), patch.multiple(benchmark_cases, _BAND_MM=(3, 7), _SPECKS=2):
        api.benchmark([method], **keys)


def a_training(values, scans):
    Path("unit.yaml").write_text(json.dumps(ARC | {"gap_mm": 20 * values["geometry"]}))
    keys = {"xray": tube_file(values), "optimizer": {"lr": 1e-3 * values["rate"]}, "seed": int(values["seed"] > 1)}
    keys |= {"photons": 1e4 * values["photons"], "data": {"val_cases": 1, "test_cases": 1, "cache": False}}
    api.train("unet", "unit.yaml", max_steps=1, baselines=[], logger="none", resume="auto", out="out", **keys)


def a_training_on_exams(values, scans):
    for number, scan in enumerate(scans):
        put(replace(scan, projections=scan.projections * (1 if number else values["scan"])), f"exams/{number}.h5")
    keys = {"max_steps": 1, "baselines": [], "logger": "none"}
    if not Path("parent").exists():
        api.train("dir_dbtnet", scans[0].geometry, data={"val_cases": 1, "test_cases": 1}, out="parent", **keys)
    parent = torch.load("parent/checkpoints/best.ckpt", weights_only=True)
    parent["state_dict"] = {name: each * values["parent"] for name, each in parent["state_dict"].items()}
    torch.save(parent, "parent.ckpt")
    exec(TRAINED.format(**values), space := {"__name__": "notebook"})
    keys |= {"loss": space["loss"], "projector": physics(values["physics"]), "resume": "auto"}
    data = {"name": "scan_folder", "folder": "exams"}
    api.train(init="parent.ckpt", data=data, out="out/tuned", **keys)
    api.train(space["Mine"](), data=data, out="out/own", **keys)


RESUMABLE = [
    ("reconstruct", a_cohort, [*model_changes(), "scan", "angles", "thickness", "tube"]),
    ("reconstruct", a_raw_cohort, ["view", "flat", "dark", "geometry"]),
    ("evaluate", an_evaluation, [*model_changes(), "scan", "angles", "thickness", "tube", "lesions"]),
    ("evaluate", a_simulated_evaluation, ["geometry", "photons", "tube", "detector", "seed", "validation", "cutoff"]),
    ("trial", a_trial, [*model_changes(), "phantom", "tube", "dose", "photons"]),
    ("benchmark", a_benchmark, [*model_changes(), "suite"]),
    ("train", a_training, ["geometry", "tube", "rate", "seed", "photons"]),
    ("train", a_training_on_exams, ["scan", "parent", "code", "loss", "physics"]),
]


def test_every_command_that_resumes_has_its_inputs_changed():
    commands = set(COMMANDS) - {"train"}
    resumable = {name for name in commands if "resume" in declaration_of(getattr(api, name)).keys}
    assert resumable | {"train"} == {name for name, _, _ in RESUMABLE}


@pytest.mark.parametrize(
    ("command", "inputs"),
    [pytest.param(*each[1:], marks=[pytest.mark.slow] * (number > 2)) for number, each in enumerate(RESUMABLE)],
)
def test_a_change_of_any_one_input_never_gives_the_old_result(command, inputs, scans, caplog):
    values, rng = dict.fromkeys(inputs, 1.0), np.random.default_rng(7)
    command(values, scans)
    before = contents("out")
    for name in rng.permutation(inputs):
        with pytest.raises(InputError, match="other settings"):
            command(values | {name: round(1 + 10 ** rng.uniform(-3, -1), 4)}, scans)
        assert contents("out") == before
    with caplog.at_level(logging.INFO):
        command(values, scans)
    if command in (a_training, a_training_on_exams):
        assert all(path.read_bytes() == data for path, data in before.items() if path.suffix == ".ckpt")
    else:
        assert any(re.fullmatch(r"(\d+) of \1 (scan|case)s are already done\.", said) for said in caplog.messages)


def test_a_resumed_study_does_not_tune_again(monkeypatch):
    run = partial(api.evaluate, ["sart"], geometry=ARC, cases=2, validation_cases=1, resume="auto", out="out")
    monkeypatch.setattr("dbt_lightning.analysis.report.write_report", lambda *arguments, **named: None)
    first = run()
    Path("out/cases/case_2.npz").unlink()
    monkeypatch.setattr("dbt_lightning.studies.study.tuning", None)
    second = run()
    assert "Tuned for" in second.comparison.notes["sart"] and second.comparison.notes == first.comparison.notes
    assert second["sart"]["psnr_db"] == first["sart"]["psnr_db"]


def test_a_users_code_has_the_same_digest_in_another_process():
    Path("helpers.py").write_text("import dataclasses\n@dataclasses.dataclass\nclass Kernel:\n    width: int = 3\n")
    Path("mine.py").write_text(
        "import logging\nfrom dbt_lightning.io.digests import digest\nlog = logging.getLogger('mine')\n"
        "def blur(name):\n    from helpers import Kernel\n    log.info(name in {'a', 'b', 'c'})\n    return Kernel()\n"
        "print(digest(blur))\nimport helpers\nhelpers.Kernel.width = 4\nprint(digest(blur))"
    )
    first, second = (
        subprocess.run([sys.executable, "mine.py"], env=os.environ | {"PYTHONHASHSEED": seed}, capture_output=True)
        for seed in "12"
    )
    assert first.stdout == second.stdout and len(set(first.stdout.split())) == 2, first.stderr


def test_code_may_name_any_object():
    figure, settings, rng = Figure(), argparse.Namespace(gain=1), np.random.default_rng(0)
    figure.subplots(2, 2)

    def forward():
        return figure, settings, rng, sys.stdout, threading.Lock(), lock, torch.zeros(0), torch.nn.Conv2d

    lock = threading.Lock()
    first = digest(forward)
    assert digest(forward) == first
    settings.gain = 2
    assert (second := digest(forward)) != first
    rng = np.random.default_rng(1)
    assert digest(forward) != second


@pytest.mark.parametrize("name", ["fbp", "sart", "pretrained:universal2"])
def test_a_model_that_has_run_keeps_its_digest(scans, name):
    method = method_of(name, {}, None)
    before = digest(inputs_of(method))
    method(scans[0])
    assert digest(inputs_of(method)) == before == digest(inputs_of(method_of(name, {}, None)))


def test_another_patients_volume_is_never_kept(scans):
    put(scans[0], "one/001.h5"), put(scans[1], "two/001.h5")
    cohort("one/*", "v/{name}.dcm", identity="keep")
    first = pydicom.dcmread("v/001.dcm").StudyInstanceUID
    with pytest.raises(InputError, match=r"another scan .*\(scan\)"):
        cohort("two/*", "v/{name}.dcm", identity="keep")
    Path("v/001.dcm").unlink()
    cohort("two/*", "v/{name}.dcm", identity="keep")
    assert pydicom.dcmread("v/001.dcm").StudyInstanceUID != first
    cohort("one/001.h5", "v/001.dcm", resume=None, overwrite=True)
    with pytest.raises(InputError, match="has changed since"):
        cohort("two/*", "v/{name}.dcm", identity="keep")


def test_exams_keep_their_names_when_others_are_added_and_when_they_move(scans):
    put(scans[1], "exams/P2/2024/LCC.h5")
    cohort("exams/*/*/*")
    made = Path("v/LCC.npy").stat().st_mtime_ns
    put(scans[0], "exams/P1/2024/LCC.h5"), put(scans[2], "exams/P3/2024/LCC.h5")
    cohort("exams/*/*/*")
    Path("exams").rename("moved")
    assert [path.stem for path in cohort("moved/*/*/*")] == ["P1_2024_LCC", "LCC", "P3_2024_LCC"]
    assert sorted(rows()) == [f"moved/P{number}/2024/LCC.h5" for number in (1, 2, 3)]
    assert Path("v/LCC.npy").stat().st_mtime_ns == made


@pytest.mark.parametrize("out", ["exams/{name}_v.dcm", "exams/volumes"])
def test_outputs_never_become_inputs(scans, out):
    put(scans[0], "exams/a.h5"), put(scans[1], "exams/b.h5")
    paths, before = cohort(out=out), contents("exams")
    assert cohort(out=out) == paths and contents("exams") == before


def test_density_does_not_measure_its_own_labels():
    labels = np.pad(np.random.default_rng(0).integers(1, 3, (8, 8, 8), np.uint8), 2)
    for name in "ab":
        write_volume(f"v/{name}.mha", labels, Grid(labels.shape, (2, 2, 2), (12, 12, 0)))
    for _ in range(2):
        assert len(api.density("v/*.mha", out="v", format="mha", overwrite=True)) == 2


@pytest.mark.parametrize(("command", "keys"), [(api.density, {}), (api.dose, {"photons": 20_000, "energy_kev": 20})])
def test_the_summary_of_many_volumes_is_true_after_a_failure_and_after_an_interrupt(command, keys, monkeypatch):
    pytest.importorskip("xraylib")
    labels = np.pad(np.random.default_rng(0).integers(1, 3, (8, 8, 8), np.uint8), 2)
    for name in "abc":
        write_volume(f"volumes/{name}.mha", labels, Grid(labels.shape, (2, 2, 2), (32, 12, 0)))
    run = partial(command, "volumes/*.mha", out="v", overwrite=True, **keys)
    Path("volumes/a.mha").write_bytes(b"cut off")
    with pytest.raises(InputError, match="1 of 3 volumes failed"):
        run()
    assert [(row["status"], bool(row["error"])) for row in rows().values()] == [
        ("failed", True),
        *[("done", False)] * 2,
    ]

    def read(self, volume, *arguments, real=BreastReader.read, **named):
        if Path(volume).stem == "c":
            raise KeyboardInterrupt
        return real(self, volume, *arguments, **named)

    monkeypatch.setattr(BreastReader, "read", read)
    with pytest.raises(KeyboardInterrupt):
        run()
    assert [row["status"] for row in rows().values()] == ["failed", "done", "unfinished"]


def test_the_summary_shows_a_failure_over_an_earlier_volume(scans):
    put(scans[0], "exams/a.h5"), put(scans[1], "exams/b.h5")
    cohort()
    with pytest.raises(InputError, match="already exists"):
        cohort(resume=None)
    assert [row["status"] for row in rows().values()] == ["done", "done"]
    Path("exams/a.h5").write_bytes(b"cut off")
    with pytest.raises(InputError, match="1 of 2 scans failed"):
        cohort(resume=None, overwrite=True)
    assert [(row["status"], bool(row["error"])) for row in rows().values()] == [("failed", True), ("done", False)]


def test_an_interrupted_cohort_has_a_true_summary(scans):
    class Stops(FBP):
        def forward(self, scan, projector):
            if torch.equal(scan.projections, scans[1].projections):
                raise KeyboardInterrupt
            return super().forward(scan, projector)

    with pytest.raises(KeyboardInterrupt):
        cohort(scans, model=Stops(), correct=False, memory_gb=100)
    statuses = {name: row["status"] for name, row in rows().items()}
    assert statuses == {"scan 1": "done", "scan 2": "unfinished", "scan 3": "unfinished"}


@pytest.mark.slow
def test_a_dead_worker_costs_only_the_case_that_kills_it(tmp_path):
    def work(name, overwrite):
        if name == "always" or (name == "once" and not (tmp_path / "once died").exists()):
            (tmp_path / f"{name} died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        write_text(tmp_path / name, name)
        return Findings(None)

    cases = [Case(name, partial(at_once, partial(work, name)), tmp_path / name) for name in ("a", "once", "always")]
    seen, launcher = [], Launcher("joblib")
    with pytest.raises(InputError, match=r"1 of 3 cases failed:\n  always: Its process died"):
        Runner(unit="case", records=Records(tmp_path, ".r"), launcher=launcher, summarize=seen.append).run(cases)
    assert [record.status for record in seen[-1]] == ["done", "done", "failed"]


@pytest.mark.slow
def test_jobs_of_a_cluster_write_what_resuming_keeps(scans):
    put(scans[0], "exams/a.h5"), put(scans[1], "exams/b.h5")
    cohort(launcher="local")
    made = [path.stat().st_mtime_ns for path in sorted(Path("v").glob("*.npy"))]
    assert [path.stat().st_mtime_ns for path in cohort()] == made


@pytest.mark.parametrize(("said", "sizes"), [("MaxArraySize   = 401", [401] * 2 + [298]), ("", [1000, 100])])
def test_slurm_gets_arrays_within_its_limit_and_a_lost_job_stops_no_other(said, sizes, tmp_path, monkeypatch):
    submitit, arrays = pytest.importorskip("submitit"), []

    class Job:
        def __init__(self, task):
            self.result = task

    class Executor:
        def __init__(self, *arguments, **named): ...
        def update_parameters(self, **named): ...
        def submit_array(self, tasks):
            arrays.append(len(tasks))
            return list(map(Job, tasks))

    def task(number):
        if number == 5:
            raise RuntimeError("slurmstepd: error: oom-kill")
        return number

    Path("scontrol").write_text(f"#!/bin/sh\necho '{said}'\n")
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(submitit, "AutoExecutor", Executor)
    results = dict(Launcher("slurm", folder=tmp_path)([partial(task, number) for number in range(1100)]))
    assert arrays == sizes and "oom-kill" in results.pop(5).why
    assert results == {number: number for number in range(1100) if number != 5}


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("cohort", partial(api.reconstruct, "exams/*/*.h5", "fbp", pictures=False)),
        ("evaluation", partial(api.evaluate, ["fbp"], "exams/*/*.h5", validation_cases=0)),
        pytest.param("trial", partial(api.trial, ["mammogram"], geometry=COARSE, breasts=2), marks=pytest.mark.slow),
    ],
)
def test_results_of_version_1_are_made_again_and_their_files_are_kept(name, command, caplog):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    earlier = {path.name: data for path, data in contents(name).items() if path.stem != "summary"}
    command(out=name, resume="auto")
    (aside,) = Path(name).rglob("earlier_*")
    assert {path.name: data for path, data in contents(aside).items()} == earlier
    assert str(aside) in caplog.text and "already done" not in caplog.text
    assert [row["status"] for row in rows(next(Path(name).rglob("summary.csv"))).values()] == ["done", "done"]
    command(out=name, resume="auto")
    assert "2 of 2" in caplog.text and len(list(Path(name).rglob("earlier_*"))) == 1


def test_a_volume_of_version_1_is_not_given_to_another_exam(scans):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    put(scans[2], "other/P1_LCC.h5"), put(scans[2], "other/new.h5")
    with pytest.raises(InputError, match=r"another scan, exams/P1/LCC\.h5"):
        cohort("other/*", "cohort")
    cohort("other/new.h5", "cohort")
    listed = {name: row["volume"] for name, row in rows("cohort/summary.csv").items()}
    assert listed == {"exams/P1/LCC.h5": "P1_LCC.npy", "exams/P2/LCC.h5": "P2_LCC.npy", "other/new.h5": "new.npy"}
