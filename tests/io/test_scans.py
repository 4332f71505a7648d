from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
import torch
from scipy.io import savemat

from dbt_lightning.errors import InputError
from dbt_lightning.io import ScanOptions, read_scan, write_volume
from tests.io.samples import BLANK, COUNTS, EXPECTED, SAVERS, SCANNER, THICKNESS_MM, line_integrals


@pytest.fixture
def read(tmp_path):
    def run(array, scanner=SCANNER, **options):
        np.save(tmp_path / "scan.npy", array)
        return read_scan(tmp_path / "scan.npy", scanner, ScanOptions(**options))

    return run


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_scan(tmp_path, name):
    SAVERS[name](tmp_path / name, COUNTS)
    scan = read_scan(tmp_path / name, SCANNER)
    np.testing.assert_allclose(scan.projections, EXPECTED, atol=1e-3)
    assert scan.geometry == SCANNER.build()
    assert scan.blank_counts == pytest.approx(BLANK, rel=1e-3)


@pytest.mark.parametrize("name", [name for name in SAVERS if name not in ("tiffs", "pair.mhd")])
@pytest.mark.parametrize(("share", "message"), [(0, "is empty"), (0.5, "cut off"), (0.97, "cut off")])
def test_a_cut_off_file_is_refused(tmp_path, name, share, message):
    path = tmp_path / name
    SAVERS[name](path, COUNTS)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(InputError, match=message):
        read_scan(path, SCANNER)


def test_raw_binary_needs_its_shape_and_type(tmp_path):
    path = tmp_path / "scan.raw"
    path.write_bytes(b"head" + COUNTS.astype(">u2").tobytes())
    options = ScanOptions(raw_shape=COUNTS.shape, raw_dtype="uint16", raw_byte_order="big", blank=BLANK)
    with pytest.raises(InputError, match="raw_shape"):
        read_scan(path, SCANNER)
    with pytest.raises(InputError, match="raw_offset=4"):
        read_scan(path, SCANNER, options)
    np.testing.assert_allclose(
        read_scan(path, SCANNER, replace(options, raw_offset=4)).projections, EXPECTED, atol=1e-5
    )


def test_the_wrong_byte_order_is_named(tmp_path):
    COUNTS.astype(">u2").tofile(tmp_path / "scan.raw")
    with pytest.raises(InputError, match="raw_byte_order=big"):
        read_scan(tmp_path / "scan.raw", SCANNER, ScanOptions(raw_shape=COUNTS.shape, raw_dtype="uint16"))


@pytest.mark.parametrize("values", [EXPECTED, COUNTS / BLANK, COUNTS * 0.37], ids=["logs", "transmission", "scaled"])
def test_the_quantity_is_inferred(read, values):
    np.testing.assert_allclose(read(values).projections, EXPECTED, atol=1e-3)


def test_faint_line_integrals_are_not_taken_for_transmission(read):
    faint = EXPECTED / np.percentile(EXPECTED, 99)
    np.testing.assert_allclose(read(faint).projections, faint, atol=1e-6)


def test_values_that_could_be_either_need_the_quantity(read):
    with pytest.raises(InputError, match="quantity="):
        read(COUNTS / 4000)
    np.testing.assert_allclose(read(COUNTS / 4000, quantity="counts").projections, EXPECTED, atol=1e-4)


def test_logarithms_scaled_to_integers_are_not_taken_for_counts(read):
    with pytest.raises(InputError, match="quantity="):
        read(np.rint(EXPECTED * 1000).astype(np.uint16))


def test_blank_counts_come_from_the_option_before_the_file(tmp_path):
    np.savez(tmp_path / "a.npz", counts=COUNTS, I0=2 * BLANK)
    assert read_scan(tmp_path / "a.npz", SCANNER).blank_counts == 2 * BLANK
    assert read_scan(tmp_path / "a.npz", SCANNER, ScanOptions(blank=BLANK)).blank_counts == BLANK


def test_the_air_gives_each_view_its_own_exposure(read):
    scan = read(COUNTS * np.linspace(1, 2, len(COUNTS))[:, None, None])
    np.testing.assert_allclose(scan.projections, EXPECTED, atol=1e-3)


def test_views_with_no_air_need_blank_counts(read, caplog):
    inside, counts = replace(SCANNER, detector_shape=(16, 30)), COUNTS[:, :16, 35:65]
    with pytest.raises(InputError, match="blank="):
        read(counts * np.linspace(0.5, 1, 30), inside)
    read(counts, inside)  # even tissue looks like air around a faint object
    assert "If tissue fills them, give blank=" in caplog.text


def test_flat_and_dark_images_are_applied_however_they_are_stored(read, tmp_path):
    random = np.random.default_rng(0)
    gain, dark = random.uniform(0.7, 1.3, COUNTS.shape[1:]), random.uniform(50, 150, COUNTS.shape[1:])
    tifffile.imwrite(tmp_path / "flat.tif", np.stack([gain * BLANK * share + dark for share in (0.9, 1.1)]))
    np.save(tmp_path / "dark.npy", dark.T)
    scan = read((COUNTS * gain + dark).T, flat=tmp_path / "flat.tif", dark=tmp_path / "dark.npy")
    np.testing.assert_allclose(scan.projections, EXPECTED, atol=1e-4)
    np.testing.assert_allclose(scan.blank_counts[0], gain * BLANK, rtol=1e-5)


def test_dead_pixels_are_filled_and_counted(read, caplog):
    counts = COUNTS.copy()
    counts[:, 5, 40] = counts[:, 10:13, 44:47] = counts[3, 8, 50] = 0
    counts[:, 6, 55] = 65535
    np.testing.assert_allclose(read(counts, blank=BLANK).projections, EXPECTED, atol=0.02)
    assert "11 dead pixel(s), and 1 lone zero" in caplog.text


def test_starved_pixels_stay_finite_and_are_counted(read, caplog):
    counts = np.random.default_rng(0).poisson(COUNTS / BLANK * 30)
    scan = read(counts, blank=30)
    assert scan.projections.max() == pytest.approx(np.log(30 / 0.5))
    assert f"{(counts == 0).sum():,} reading(s) had zero counts" in caplog.text


def test_nans_are_refused_with_their_place(read):
    values = EXPECTED.copy()
    values[2, 3, 4] = np.nan
    with pytest.raises(InputError, match=r"1 NaN.*\(2, 3, 4\)"):
        read(values)


def test_equal_sizes_need_the_axes(read):
    square = replace(SCANNER, detector_shape=(44, 44))
    values = EXPECTED[:, :, :44]
    with pytest.raises(InputError, match="axes=col,row,view"):
        read(values.T, square)
    np.testing.assert_allclose(read(values.T, square, axes="col,row,view").projections, values, atol=1e-6)


def test_several_fitting_arrays_need_the_variable(tmp_path):
    savemat(tmp_path / "a.mat", {"noisy": EXPECTED + 0.01, "clean": EXPECTED})
    with pytest.raises(InputError, match=r"noisy.*clean.*variable="):
        read_scan(tmp_path / "a.mat", SCANNER)
    with pytest.raises(InputError, match="Did you mean 'clean'"):
        read_scan(tmp_path / "a.mat", SCANNER, ScanOptions(variable="claen"))
    scan = read_scan(tmp_path / "a.mat", SCANNER, ScanOptions(variable="clean"))
    np.testing.assert_allclose(scan.projections, EXPECTED, atol=1e-6)


def test_each_wrong_shape_has_its_own_message(read):
    with pytest.raises(InputError, match="10 views, but the geometry has 11"):
        read(COUNTS[1:])
    with pytest.raises(InputError, match="11 views, but its list of angles has 3"):
        read(COUNTS, angles=[-5, 0, 5])
    with pytest.raises(InputError, match=r"geometry\.binning=2"):
        read(COUNTS[:, ::2, ::2])
    with pytest.raises(InputError, match="reconstructed volume"):
        read(np.ones(SCANNER.volume_shape))
    with pytest.raises(InputError, match="geometry=NAME"):
        read(COUNTS, None)


@pytest.mark.parametrize("extension", ["nii.gz", "mha", "nrrd", "tif", "dcm"])
def test_a_volume_that_we_wrote_is_no_scan(tmp_path, extension):
    grid = SCANNER.build().grid
    write_volume(tmp_path / f"v.{extension}", np.ones(grid.shape), grid)
    with pytest.raises(InputError, match="is a reconstructed volume"):
        read_scan(tmp_path / f"v.{extension}")


def test_binning_and_chosen_views_apply_once(read):
    scanner = replace(SCANNER, binning=2, keep_views=5)
    expected = EXPECTED[3:8].reshape(5, 22, 2, 48, 2).mean(axis=(2, 4))
    for scan in (read(COUNTS, scanner, blank=BLANK), read(expected, scanner)):
        assert scan.geometry == scanner.build()
        np.testing.assert_allclose(scan.projections, expected, atol=1e-5)


@pytest.mark.parametrize("turn", [0, 0.28])
def test_the_estimated_thickness_holds_the_breast_and_sizes_the_volume(read, turn):
    scanner = replace(SCANNER, volume_shape=None, voxel_mm=None, detector_turn=turn)
    scan = read(line_integrals(scanner), scanner)
    assert scan.thickness_mm == pytest.approx(THICKNESS_MM, abs=0.5)
    assert THICKNESS_MM + 1 <= (scan.thickness_mask() > 0).sum() == scan.geometry.volume_shape[0] <= THICKNESS_MM + 7
    assert read(line_integrals(scanner), scanner, thickness_mm=33).geometry.volume_shape[0] == 33


def test_a_thickness_needs_one_side_of_the_shadow_and_views_in_their_order(read):
    assert read(EXPECTED[::-1]).thickness_mm is None
    cut = read(EXPECTED[:, :, 24:72], replace(SCANNER, detector_shape=(44, 48)))
    assert cut.thickness_mm == pytest.approx(THICKNESS_MM, abs=1.5)
    filled = read(EXPECTED[:, :10, 38:58], replace(SCANNER, detector_shape=(10, 20)), quantity="line_integrals")
    assert filled.thickness_mm is None


def test_a_huge_claim_is_refused_before_allocating(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (10**4,) * 3})
    (tmp_path / "a.mha").write_text(
        "NDims = 3\nDimSize = 9999 9999 9999\nElementType = MET_FLOAT\nElementDataFile = LOCAL\n"
    )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (10**4,) * 3, "f4", chunks=(1, 100, 100))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="the limit is"):
            read_scan(path, SCANNER)


@pytest.mark.parametrize("shape", [(25, 2816, 3584), (300, 768, 1024)])
def test_real_sizes_are_limited_only_by_memory(tmp_path, monkeypatch, shape):
    monkeypatch.setattr("dbt_lightning._resources.free_memory_bytes", lambda: 1e9)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", shape, "u2", chunks=(1, 100, 100))
    with pytest.raises(InputError, match="GB of memory"):
        read_scan(tmp_path / "a.h5", replace(SCANNER, views=shape[0], detector_shape=shape[1:]))


def test_pickles_are_not_opened(read):
    with pytest.raises(InputError, match="pickled"):
        read(np.array([{"a": 1}]))


def test_files_named_by_angle_go_in_order_of_value(tmp_path):
    for angle, view in zip(np.linspace(-15, 15, 11), COUNTS, strict=True):
        tifffile.imwrite(tmp_path / f"p_{angle:g}.tif", view)
    torch.testing.assert_close(
        read_scan(tmp_path, SCANNER).projections, torch.tensor(EXPECTED).float(), atol=1e-3, rtol=0
    )
