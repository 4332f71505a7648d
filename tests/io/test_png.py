import numpy as np
import pytest
from PIL import Image, ImageOps, PngImagePlugin

import dbt_lightning as api
from dbt_lightning.errors import InputError
from dbt_lightning.io import ScanOptions, VolumeOptions, find_subjects, read_scan, read_volume
from dbt_lightning.io.formats.detect import open_path
from tests.io.samples import COUNTS, EXPECTED, SCANNER, tiff_folder


def png_folder(folder, views=COUNTS, step=4, **options):
    folder.mkdir(exist_ok=True)
    for index, view in enumerate(views):
        Image.fromarray(view).save(folder / f"Projection{step * index}.png", **options)
    return folder


def with_gamma():
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (45455).to_bytes(4, "big"))
    return chunks


def test_views_numbered_without_leading_zeros_keep_their_order_and_16_bits(tmp_path, caplog):
    folder = png_folder(tmp_path / "views", pnginfo=with_gamma())
    Image.new("RGB", (9, 9), "red").save(folder / "Projection1.png")
    np.testing.assert_allclose(read_scan(folder, SCANNER).projections, EXPECTED, atol=1e-3)
    assert "WARNING" not in caplog.text
    assert find_subjects(tmp_path) == {"views": [folder]}


def test_eight_bits_with_a_display_curve_are_refused_unless_they_are_said_to_be_counts(tmp_path):
    png_folder(tmp_path, (COUNTS // 160).astype("u1"), pnginfo=with_gamma())
    with pytest.raises(InputError, match="gamma curve"):
        read_scan(tmp_path, SCANNER)
    assert read_scan(tmp_path, SCANNER, ScanOptions(quantity="counts")).blank_counts == 250


def test_previews_do_not_outvote_the_data(tmp_path):
    tiff_folder(tmp_path / "views")
    png_folder(tmp_path / "views", np.zeros((30, 5, 5), "u1"))
    np.testing.assert_allclose(read_scan(tmp_path / "views", SCANNER).projections, EXPECTED, atol=1e-3)


def test_a_gap_in_the_numbering_is_refused_where_it_would_misplace_images(tmp_path):
    (png_folder(tmp_path) / "Projection12.png").unlink()
    spread = {"source_to_detector_mm": 650, "pixel_mm": [2, 2], "first_angle_deg": 15, "last_angle_deg": -15}
    for read in (lambda: read_volume(tmp_path), lambda: read_scan(tmp_path, None, ScanOptions(geometry=spread))):
        with pytest.raises(InputError, match=r"1 gap\(s\), the first after Projection8\.png"):
            read()
    left = np.delete(SCANNER.view_angles_deg(), 3).tolist()
    scan = read_scan(tmp_path, SCANNER, ScanOptions(angles=left))
    np.testing.assert_allclose(scan.projections, np.delete(EXPECTED, 3, 0), atol=1e-3)
    assert read_scan(tmp_path, None, ScanOptions(geometry=spread | {"views": 10})).geometry.views == 10


@pytest.mark.parametrize("length", [0, 20, 200, -20])
def test_one_cut_off_view_spoils_the_folder(tmp_path, length):
    path = png_folder(tmp_path) / "Projection8.png"
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match=r"Projection8\.png is (cut off|empty)"):
        read_scan(tmp_path, SCANNER)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_orientation_tag_is_applied_as_viewers_do(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(COUNTS[0]).save(tmp_path / "a.png", exif=exif)
    with Image.open(tmp_path / "a.png") as image:
        np.testing.assert_array_equal(open_path(tmp_path / "a.png").arrays[""].load(), ImageOps.exif_transpose(image))


def test_labels_may_be_grey_channels_or_a_palette_but_not_colours(tmp_path):
    labels = np.random.default_rng(0).integers(0, 4, (5, 6), "u1")
    coloured = Image.fromarray(labels)
    coloured.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0, 0, 0, 255])
    for image in (coloured, Image.fromarray(labels).convert("RGB")):
        image.save(tmp_path / "a.png")
        np.testing.assert_array_equal(read_volume(tmp_path / "a.png", VolumeOptions(1)).values[:, 0], labels)
    coloured.convert("RGB").save(tmp_path / "a.png")
    with pytest.raises(InputError, match="colour picture"):
        read_volume(tmp_path / "a.png", VolumeOptions(1))


def test_the_measured_cylinder_is_read_in_the_order_of_its_angles(shared_data):
    folder = shared_data / "cylinder"
    views = open_path(folder / "views").arrays[""].load()
    with Image.open(folder / "views" / "Projection100.png") as image:
        np.testing.assert_array_equal(views[25], image)
    scan = api.read_scan(folder / "views", folder / "geometry.yaml", axes="view,col,row", quantity="counts")
    assert scan.geometry.projection_shape == (90, 350, 350) and views.max() > 255
