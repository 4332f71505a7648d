"""CT scans as scanners and other libraries store them. Each must give back the rays that made it."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import torch

import dbt_lightning as api
from dbt_lightning import Projector
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.io.interpretation.angles import read_angles
from tests import tiny
from tests.io.test_headers import image_of

GEOMETRY = tiny.orbit(across=24, ny=9, voxel=2, views=24, half_cone=False)
ANGLES = 15.0 * np.arange(24)
BALL_MM, RADIUS_MM = np.array([8.0, 2, -5]), 6.0


def ball(grid):
    distance = np.sqrt(sum(np.ix_(*((grid.axis_mm(axis) - BALL_MM[axis]) ** 2 for axis in range(3)))))
    return torch.from_numpy(0.1 * np.exp(-2 * (distance / RADIUS_MM) ** 2)).float()


FINE = Grid((60, 40, 60), (0.8,) * 3)


def views_of_ball(geometry):
    """The ball is placed by the middle of the volume, which is on the axis."""
    return Projector(geometry.with_grid(Grid(FINE.shape, FINE.voxel_mm, geometry.grid.center_mm)))(ball(FINE))


VIEWS = views_of_ball(GEOMETRY).numpy()
COUNTS = np.rint(4000 * np.exp(-VIEWS)).astype("u2")


def assert_explained(scan, tolerance=0.03):
    """The ball, projected through the geometry that was read, gives the views that were read."""
    projected = views_of_ball(scan.geometry)
    assert (projected - scan.projections).norm() < tolerance * projected.norm()


def test_nxtomo_is_split_by_its_image_key(tmp_path):
    frames = np.concatenate([np.zeros((2, 9, 28)), np.full((3, 9, 28), 4000), COUNTS, np.zeros((1, 9, 28))]) + 100
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["entry/instrument/detector/data"] = frames.astype("u2")
        file["entry/instrument/detector/image_key"] = [2] * 2 + [1] * 3 + [0] * 24 + [3]
        file["entry/notes"] = h5py.ExternalLink("lost.h5", "/notes")
        for name, value, unit in (
            ("sample/rotation_angle", np.radians(every := np.r_[[0] * 5, ANGLES, 0]), "rad"),
            ("instrument/detector/x_pixel_size", 3000, "um"),
            ("instrument/detector/y_pixel_size", 3e-3, "m"),
            ("instrument/detector/distance", 15, "cm"),
            ("instrument/source/distance", -0.35, "m"),
        ):
            file.create_dataset(f"entry/{name}", data=value).attrs["units"] = np.bytes_(unit)
    for angles in (None, every.tolist(), ANGLES.tolist()):
        assert_explained(scan := api.read_scan(tmp_path / "scan.nxs", angles=angles))
    assert scan.geometry.voxel_mm == pytest.approx((2.1,) * 3) and not any("lost.h5" in w for w in scan.warnings)


def test_flats_in_another_file_are_refused_unless_a_key_replaces_them(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = COUNTS, h5py.ExternalLink("lost.h5", "/flats")
    with pytest.raises(InputError, match=r"data_white.*lost\.h5"):
        api.read_scan(tmp_path / "scan.h5", GEOMETRY)
    assert_explained(api.read_scan(tmp_path / "scan.h5", GEOMETRY, blank=4000))


def test_flats_are_never_taken_for_views_that_lie_in_another_file(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = h5py.ExternalLink("lost.h5", "/data"), COUNTS
    with pytest.raises(InputError, match=r"lost\.h5"):
        api.read_scan(tmp_path / "scan.h5", GEOMETRY)


@pytest.mark.parametrize("more", ["", "ObjectRoll=1e-9\n"], ids=["by angles", "by vectors"])
def test_a_nikon_folder_brings_its_geometry_and_its_measured_angles(more, tmp_path):
    order = -np.arange(24) % 24
    order[[5, 6]] = order[5]  # the stage stuck for one view, which only the log shows
    for number, view in enumerate(COUNTS[order], 1):
        tifffile.imwrite(tmp_path / f"ball_{number:04}.tif", view)
    (tmp_path / "ball.xtekct").write_text(
        "[XTekCT]\nName=ball\nSrcToObject=350\nSrcToDetector=500\nDetectorPixelsX=28\nDetectorPixelsY=9\n"
        f"DetectorPixelSizeX=3\nDetectorPixelSizeY=3\nWhiteLevel=4000\nProjections=24\nInitialAngle=0\nAngularStep=15\n{more}"
    )
    rows = "".join(f"{number}\t{-angle % 360:.3f}\t{number / 2}\n" for number, angle in enumerate(ANGLES[order], 1))
    head = "Projections\tFrames per projection\tExposure(ms)\n24\t1\t500\nProjection\tAngle(deg)\tTime(s)\n"
    (tmp_path / "_ctdata.txt").write_text(head + rows)
    assert read_angles(tmp_path / "_ctdata.txt") == (-ANGLES[order] % 360).tolist()
    for given in (tmp_path, tmp_path / "ball.xtekct"):
        assert_explained(api.read_scan(given))


@pytest.mark.parametrize("increments", [-15.0, (-ANGLES).tolist(), [0.0] + [-15.0] * 23])
def test_rotational_dicom_is_an_orbit(increments, tmp_path):
    keys = {"DistanceSourceToDetector": 500, "DistanceSourceToPatient": 350, "ImagerPixelSpacing": [3, 3]}
    angles = {"PositionerPrimaryAngle": 0, "PositionerPrimaryAngleIncrement": increments}
    image_of(COUNTS, **keys, **angles).save_as(tmp_path / "spin.dcm", enforce_file_format=True)
    assert_explained(api.read_scan(tmp_path / "spin.dcm", blank=4000, dark=0))


def test_rtks_geometry_explains_rtks_own_projections(dbt):
    stored = Path(__file__).parents[1] / "stored"
    assert_explained(api.read_scan(stored / "rtk_ball.mha", stored / "rtk_ball.xml"))
    assert "7 views" in dbt("inspect", f"scan={stored / 'rtk_ball.mha'}", f"geometry={stored / 'rtk_ball.xml'}").out
    assert sitk.ReadImage(stored / "rtk_ball.mha").GetOrigin()[0] != -27  # so the header's own origin counts


def test_astras_vectors_explain_astras_own_projections(tmp_path):
    astra = pytest.importorskip("astra", reason="astra-toolbox is not installed")
    rays = astra.geom_2vec(astra.create_proj_geom("fanflat", 1.0, 80, np.radians(ANGLES), 350, 150))
    rays["Vectors"][:, 2:4] += 3 * rays["Vectors"][:, 4:6]
    plane = FINE.crop(1, 22, 23)
    projector = astra.create_projector("line_fanflat", rays, astra.create_vol_geom(60, 60, -24, 24, -24, 24))
    np.save(tmp_path / "sinogram.npy", astra.create_sino(ball(plane)[:, 0].numpy(), projector)[1])
    np.savetxt(tmp_path / "vectors.txt", rays["Vectors"])
    scan = api.read_scan(tmp_path / "sinogram.npy", header=tmp_path / "vectors.txt")
    projected = Projector(scan.geometry.with_grid(plane))(ball(plane))
    assert (projected - scan.projections).norm() < 0.03 * projected.norm()


def test_astras_cone_beam_is_our_orbit(tmp_path):
    astra = pytest.importorskip("astra", reason="astra-toolbox is not installed")
    vectors = astra.geom_2vec(astra.create_proj_geom("cone", 3, 3, 9, 28, np.radians(ANGLES), 350, 150))["Vectors"]
    np.save(tmp_path / "vectors.npy", vectors)
    np.save(tmp_path / "views.npy", VIEWS.transpose(1, 0, 2))
    assert_explained(api.read_scan(tmp_path / "views.npy", tmp_path / "vectors.npy"))
