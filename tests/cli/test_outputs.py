"""A command's outputs are whole, belong together, and keep their warnings."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import dbt_lightning as api
from dbt_lightning.errors import InputError, describe
from dbt_lightning.io import write_scan, write_volume
from dbt_lightning.models import SART
from tests import tiny

resource = pytest.importorskip("resource", reason="a full disk is imitated by a limit that Windows lacks")


@pytest.fixture(scope="module")
def scans():
    return [api.simulate(tiny.dbt(), seed=seed) for seed in (0, 1)]


@contextmanager
def disk_full_at(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize("ending", ["npy", "nii", "nii.gz", "nrrd", "mha", "mhd", "tif", "dcm", "h5"])
def test_a_full_disk_leaves_the_old_file_and_gives_one_line(ending, scans, tmp_path):
    def write(scan):
        path, noise = tmp_path / f"v.{ending}", np.random.default_rng(0).random(scan.label.shape, np.float32)
        write_scan(path, scan) if ending == "h5" else write_volume(path, scan.label.numpy() + noise, scan.geometry.grid)

    write(scans[1])
    size = max(map(len, contents(tmp_path).values()))
    write(scans[0])
    before = contents(tmp_path)
    for room in (0, 100, 1100, size // 2, 4096, size - 300, size - 40, *[size - 1] * (ending != "dcm")):
        with pytest.raises(OSError) as failure, disk_full_at(room):
            write(scans[1])
        assert contents(tmp_path) == before, room
        assert "disk is full" in describe(failure.value) and "\n" not in describe(failure.value)


def test_a_commands_outputs_are_all_old_or_all_new(scans, tmp_path):
    for command in (
        lambda scan: api.evaluate(["fbp"], [scan], validation_cases=0, out=tmp_path, overwrite=True),
        lambda scan: api.reconstruct(scan, "fbp", out=tmp_path / "v.npy", overwrite=True),
    ):
        command(scans[0])
        before = contents(tmp_path)
        with pytest.raises(OSError, match="disk is full"), disk_full_at(9000):
            command(scans[1])
        assert contents(tmp_path) == before


def test_replacing_a_volume_removes_what_belonged_to_it(scans, tmp_path):
    (tmp_path / "v_notes.txt").write_text("mine")
    api.reconstruct(scans[0], "sart", iterations=2, save_iterations=[1], out=tmp_path / "v.npy")
    api.reconstruct(scans[1], "fbp", out=tmp_path / "v.npy", overwrite=True, pictures=False)
    assert set(contents(tmp_path)) == {"v.npy", "v.npy.json", "v.png", "v_notes.txt"}


def test_of_two_commands_with_one_output_the_later_is_refused(scans, tmp_path):
    class Overtaken(SART):
        def forward(self, scan, projector):
            (tmp_path / "v.npy").write_text("the other command's")
            return super().forward(scan, projector)

    with pytest.raises(InputError, match="Another command"):
        api.reconstruct(scans[0], Overtaken(1), out=tmp_path / "v.npy")
    assert contents(tmp_path) == {"v.npy": b"the other command's"}


def test_the_readers_warnings_reach_the_page_and_stay_with_the_result(scans, tmp_path):
    counts = np.rint(9000 * np.exp(-scans[0].projections.numpy())).astype("u2")
    counts[:, 4, 10] = 0
    np.save(tmp_path / "views.npy", counts)
    write_scan(tmp_path / "scan.h5", api.read_scan(tmp_path / "views.npy", scans[0].geometry, blank=9000))
    volume = api.reconstruct(tmp_path / "scan.h5", "sart", out=tmp_path / "v.nii")
    for said in (volume.warnings[0], *((tmp_path / name).read_text() for name in ("v_slices.html", "v_warnings.txt"))):
        assert "dead pixel" in said
    assert "dead pixel" in api.density(tmp_path / "v.nii", levels_per_mm=[0.02, 0.08]).volume_warnings[0]


def test_windows_encoding_is_no_obstacle_and_a_signal_leaves_no_partial_file(scans, tmp_path):
    write_scan(tmp_path / "scan.h5", scans[0])
    script = """if True:
        import os, signal, sys
        from dbt_lightning.cli.main import main
        from dbt_lightning.commands.volume_files import VolumeFiles
        VolumeFiles.finish = lambda *_: os.kill(os.getpid(), signal.SIGTERM)
        main()"""
    words = [sys.executable, "-c", script, "reconstruct", "scan=scan.h5", "model=sart", "pictures=false"]
    done = subprocess.run(words, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert rb"Residual \u2016Ax" in done.stdout and done.returncode == 128 + signal.SIGTERM and not done.stderr
    assert set(contents(tmp_path)) == {"scan.h5"}
