import gc
import json
import math
import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from dbt_lightning.analysis.comparison.scoring import Case, compare
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Scanner
from dbt_lightning.models import Method, Reconstructor
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Lesion, Scan
from dbt_lightning.simulation.phantom import VoxelPhantom

GEOMETRY = Scanner(
    views=3, detector_shape=(40, 60), pixel_mm=(0.5, 0.5), volume_shape=(14, 40, 48), voxel_mm=(1, 0.5, 0.5)
).build()
LESIONS = (Lesion("calcification", (6.5, 5.25, -3.75), (0.2,) * 3), Lesion("mass", (7.5, 11, 4), (2,) * 3))


class Cases:
    """Scans of a slab, and the labels behind them, so that a made-up method can be wrong in a known way."""

    def __init__(self):
        self.labels = {}

    def scan(self, seed=0, lesions=()):
        tissues = np.ones(GEOMETRY.volume_shape, np.uint8)
        tissues[:, 34:], tissues[5:9, 20 + seed : 26 + seed, 9:15] = 0, 2
        label = torch.from_numpy(VoxelPhantom(tissues, GEOMETRY.grid).with_lesions(lesions).attenuation(GEOMETRY.grid))
        projections = Projector(GEOMETRY)(label)
        self.labels[projections.numpy().tobytes()] = label.numpy().copy()
        return Scan(projections, GEOMETRY, label=label, lesions=lesions)

    def method(self, name, change, absolute_scale=True):
        model = Made(lambda scan: change(self.labels[scan.projections.numpy().tobytes()]), absolute_scale)
        return Method(name, model)


class Made(Reconstructor):
    fits_the_data = False

    def __init__(self, run, absolute_scale=True):
        super().__init__()
        self.run, self.absolute_scale = run, absolute_scale

    def has_absolute_scale(self, geometry):
        return self.absolute_scale

    def forward(self, scan, projector):
        assert scan.label is None and not scan.lesions
        return torch.tensor(self.run(scan), dtype=torch.float32)


@pytest.fixture
def cases():
    return Cases()


def test_means_are_known_errors_and_strict_json(cases):
    methods = [cases.method("dim", lambda x: 0.9 * x), cases.method("close", lambda x: 0.99 * x)]
    comparison = compare((cases.scan(seed) for seed in range(3)), methods)
    means = json.loads(json.dumps(comparison.means(), allow_nan=False))
    assert list(means["dim"]) == [
        "psnr_db",
        "interior_psnr_db",
        "ssim",
        "mse",
        "nmse_db",
        "bias_per_mm",
        "residual",
        "time_s",
    ]
    assert (means["dim"]["nmse_db"], means["dim"]["residual"]) == pytest.approx((20, 0.1), rel=1e-3)
    assert means["close"]["psnr_db"] - means["dim"]["psnr_db"] == pytest.approx(20, abs=0.01)
    assert comparison.ranking() == ("psnr_db", ["close", "dim"])


def test_only_the_examples_stay_in_memory(cases):
    labels = []

    def scans():
        for seed in range(4):
            scan = cases.scan(seed)
            labels.append(weakref.ref(scan.label.untyped_storage()))
            yield scan

    comparison = compare(scans(), [cases.method("dim", lambda x: 0.9 * x)])
    gc.collect()
    assert [label() is not None for label in labels] == [True, False, False, False]
    assert len(comparison.examples) == 1


def test_no_scale_and_nan_make_measures_undefined_and_rank_last(cases):
    methods = [
        cases.method("broken", lambda x: x * math.nan),
        cases.method("unscaled", lambda x: 30 * x, absolute_scale=False),
        cases.method("dim", lambda x: 0.9 * x),
    ]
    comparison = compare([cases.scan(0, LESIONS)], methods, detailed=True)
    means = comparison.means()
    assert comparison.ranking()[1][0] == "dim"
    assert [key for key, value in means["broken"].items() if value is not None] == ["time_s"]
    assert means["unscaled"]["psnr_db"] is means["unscaled"]["residual"] is None
    assert means["unscaled"]["mass_asf_fwhm_mm"] == pytest.approx(means["dim"]["mass_asf_fwhm_mm"], rel=1e-4)
    assert "psnr_db: the method has no absolute scale" in comparison.case_rows()[1]["undefined"]


def test_the_insertion_check_catches_a_method_that_erases_and_one_that_invents(cases):
    def inventing(label):
        volume = label.copy()
        volume[7, 8, 34] += 0.05
        return volume

    methods = [
        cases.method("half", lambda x: 0.5 * x),
        cases.method("erases", lambda x: ndimage.median_filter(x, (1, 3, 3))),
        cases.method("invents", inventing),
    ]
    case = Case(cases.scan(0, LESIONS), "slab", without_lesions=cases.scan(0))
    means = compare([case], methods, detailed=True).means()
    assert [means[m.name]["calcification_recovered_percent"] for m in methods] == pytest.approx([50, 0, 100], abs=0.1)
    assert means["erases"]["mass_recovered_percent"] > 90
    assert [means[m.name]["false_specks"] for m in methods] == [0, 0, 1]


def test_an_asf_that_only_the_thickness_mask_cuts_off_has_no_fwhm(cases):
    def streaked(label):
        volume = label.copy()
        volume[7:12], volume[12:] = label[7], 0
        return volume

    scan = replace(cases.scan(0, LESIONS), thickness_mm=12.0)
    comparison = compare([scan], [cases.method("streaked", streaked)], detailed=True)
    assert "does not fall to half" in comparison.mean("mass_asf_fwhm_mm", "streaked").reason


def test_only_the_rows_of_a_band_are_measured(cases):
    def wrong_outside(label):
        volume = np.ones_like(label)
        volume[:, 4:12] = 0.9 * label[:, 4:12]
        return volume

    comparison = compare([Case(cases.scan(), "band", rows=(4, 12))], [cases.method("dim", wrong_outside)])
    assert comparison.means()["dim"]["nmse_db"] == pytest.approx(20, abs=0.01)
    assert comparison.examples[0].grid.low_mm[1] == 2


def test_a_scan_without_a_label_is_ranked_by_its_residual(cases):
    methods = [cases.method("dim", lambda x: 0.5 * x), cases.method("close", lambda x: 0.99 * x)]
    comparison = compare([replace(cases.scan(), label=None)], methods, detailed=True)
    assert comparison.measures == ["residual", "time_s"]
    assert comparison.ranking() == ("residual", ["close", "dim"])


def test_repeated_names_and_no_cases_are_refused(cases):
    method = cases.method("same", lambda x: x)
    with pytest.raises(InputError, match="different names"):
        compare([cases.scan()], [method, method])
    with pytest.raises(InputError, match="no case"):
        compare([], [method])
