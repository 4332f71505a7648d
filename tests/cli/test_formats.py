"""Scans from outside the project, read with the command line's keys."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter
from skimage.filters import threshold_otsu

from dbt_lightning import config, read_scan
from dbt_lightning.correction.alignment.geometry_checks import check_geometry
from dbt_lightning.models import MLTR
from dbt_lightning.projector import Projector
from tests.io.samples import SAVERS, dicom_folder, multi_frame
from tests.typed import arguments


def load(path, *words):
    given = arguments("inspect", *words)
    del given["out"], given["scan"]
    return read_scan(path, **given)


@pytest.fixture(scope="module")
def fda(shared_data):
    path = shared_data / "fda_dbt" / "proj_noi.mat"
    return path, loadmat(path)["proj_noi"].T.copy(), load(path, "geometry=fda_dbt")


def test_the_fda_scan_fits_its_geometry_but_not_the_reversed_one(fda):
    path, _, scan = fda
    assert check_geometry(scan) == []
    assert scan.geometry.volume_shape == (64, 156, 504) and scan.thickness_mask().all()
    assert scan.thickness_mm == pytest.approx(51.2, abs=2.5)
    assert "reversed" in check_geometry(load(path, "geometry=fda_dbt", "reverse_angles=true"))[0]


def test_the_estimated_thickness_keeps_the_fda_lesion_in_focus(fda):
    scan = fda[2]
    with torch.no_grad():
        volume = MLTR(iterations=5)(scan, Projector(scan.geometry)).numpy()
    _, y, x = np.unravel_index(gaussian_filter(volume, (1, 4, 4)).argmax(), volume.shape)
    # Over so short an arc the brightness hardly changes with depth. Focus is where the edges are sharpest.
    sharpness = np.square(np.diff(volume[:, y - 15 : y + 16, x - 15 : x + 16])).sum(axis=(1, 2))
    np.testing.assert_allclose((sharpness.argmax(), y, x), (29, 77, 251), atol=1)


def test_the_fda_scan_is_the_same_in_every_form(fda, tmp_path):
    _, counts, original = fda
    scanner = config.scanner("fda_dbt")
    savers = SAVERS | {
        "frames.dcm": lambda path, counts: multi_frame(path, counts, scanner, thickness=None),
        "series": lambda path, counts: dicom_folder(path, counts, scanner, BodyPartThickness=None),
    }
    for name, save in savers.items():
        save(tmp_path / name, counts)
        scan = read_scan(tmp_path / name, "fda_dbt")  # with the blank counts measured in the air
        torch.testing.assert_close(scan.projections, original.projections, atol=1e-3, rtol=0)
        assert (scan.geometry, scan.thickness_mm) == (original.geometry, original.thickness_mm), name


@pytest.mark.parametrize("name", ["ta_60deg", "ta_30deg", "ta_30deg_v73"])
def test_a_helsinki_scan_lines_up_with_its_segmentation(shared_data, name):
    scan = load(shared_data / "htc2022" / f"{name}.mat")
    assert check_geometry(scan) == []
    picture = np.asarray(Image.open(shared_data / "htc2022" / "ta_truth.png").convert("L"), np.float32)
    truth = torch.from_numpy(picture > threshold_otsu(picture)).float()
    turned = [image.rot90(turns) for image in (truth, truth.T) for turns in range(4)]
    projected = Projector(scan.geometry)(torch.stack(turned)[:, :, None]).flatten(1)
    match = np.corrcoef(scan.projections.flatten(), projected)[0, 1:]
    assert match.argmax() == 0
    assert match[0] > 0.99
