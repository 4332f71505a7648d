"""A file that leaves room for doubt is read right, or is refused with a key that reads it right."""

import re

import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

import dbt_lightning as api
from dbt_lightning.errors import InputError
from dbt_lightning.io import VolumeOptions, read_volume
from tests.io.vendors import EVEN, Series

_Z, _Y, _X = np.ogrid[:8, :14, :22]
LABELS = ((np.hypot(_Y / 12, (_X - 10.5) / 10) < 1) * (1 + (_Z > 4) * (_X > 12))).astype("u1")
OURS = np.diag([-1.0, -1, 1])  # ITK's directions for a volume in our axes


def saved(path, values, spacing_xyz, tilt_deg=0):
    image = sitk.GetImageFromArray(values)
    image.SetSpacing(spacing_xyz)
    image.SetDirection((Rotation.from_euler("y", tilt_deg, degrees=True).as_matrix() @ OURS).ravel())
    sitk.WriteImage(image, path)
    return path


def read_as_advised(path, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read_volume(path)
    return read_volume(path, VolumeOptions(axes=re.search(r"axes=([-zyx]+)", str(refusal.value))[1])).values


@pytest.mark.parametrize("tilt_deg", [-60, -35, 45, 55])
def test_an_oblique_views_slices_stay_parallel_to_the_support(tmp_path, tilt_deg):
    assert np.array_equal(read_volume(saved(tmp_path / "v.nrrd", LABELS, (1, 1, 5), tilt_deg)).values, LABELS)


def test_oblique_axes_that_nothing_tells_apart_are_refused(tmp_path):
    assert np.array_equal(read_as_advised(saved(tmp_path / "v.nrrd", LABELS, (2, 2, 2), 35), "oblique"), LABELS)


def test_a_nipple_at_the_chest_wall_is_refused(tmp_path):
    path = saved(tmp_path / "v.nrrd", LABELS[:, ::-1, ::-1].transpose(0, 2, 1).copy(), (2, 2, 2))
    image = sitk.ReadImage(path)
    image.SetDirection(OURS[:, [1, 0, 2]].ravel())
    sitk.WriteImage(image, path)
    assert np.array_equal(read_as_advised(path, "nipple"), LABELS)


@pytest.mark.parametrize(("maker", "gantry"), [("HOLOGIC, Inc.", 45), ("HOLOGIC, Inc.", -6), ("GE HEALTHCARE", -52)])
def test_a_symmetric_sweep_gives_the_gantrys_tilt_without_a_warning(tmp_path, maker, gantry):
    scan = api.read_scan(Series(gantry=gantry, tag="positioner").save(tmp_path / "s", Manufacturer=maker))
    np.testing.assert_allclose(scan.geometry.angles_deg, EVEN, atol=0.02)
    assert not any("gantry" in text for text in scan.warnings)


def test_an_empty_file_is_refused_only_if_it_is_named_like_the_views(tmp_path):
    folder = Series().save(tmp_path / "s")
    for path in list(folder.iterdir()):
        path.rename(path.with_suffix(""))
    (folder / "LOCKFILE").touch()
    assert not any("empty" in text for text in api.read_scan(folder).warnings)
    (folder / "view3").write_bytes(b"")
    with pytest.raises(InputError, match="are empty"):
        api.read_scan(folder)
