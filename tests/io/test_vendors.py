"""Files as scanners, and people's scripts, write them."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest
import tifffile
import torch
from pydicom import uid
from scipy.ndimage import gaussian_filter

import dbt_lightning as api
from dbt_lightning import config
from dbt_lightning.errors import InputError
from dbt_lightning.io import read_volume, write_scan
from dbt_lightning.io.formats.dicom_scan import MAKERS
from dbt_lightning.positioning import VIEWS, Positioning
from tests.io.samples import dicom
from tests.io.vendors import (
    DISTANCE,
    EVEN,
    GAP,
    LOPSIDED,
    MARKER,
    PER_MM,
    PIXEL,
    THICKNESS,
    Series,
    line_integrals,
    scanner,
)

WIDE = tuple(np.linspace(-25, 25, 25))


def warnings(caplog):
    return " ".join(record.getMessage() for record in caplog.records if record.levelname == "WARNING")


def assert_right(scan, series, gap=1.0, where=True):
    """The control's geometry and line integrals, over nearly all that the beam lit and nothing else."""
    np.testing.assert_allclose(scan.geometry.vectors, scanner(series.angles).build().vectors, atol=0.3)
    assert scan.geometry.grid.low_mm[0] == pytest.approx(GAP, abs=gap)
    valid, lit = np.ones(scan.projections.shape, bool) if scan.valid is None else scan.valid.numpy(), series.lit()
    assert not (valid & ~lit).any() and valid.sum() > (0.88 if series.penumbra_mm else 0.97) * lit.sum()
    error = (scan.projections.numpy() - line_integrals(series.angles)) * valid * where
    assert np.abs(gaussian_filter(error, (0, 2, 2))).max() < 0.05


def assert_volume(volume):
    values, grid = volume.numpy(), volume.grid
    brightest = np.unravel_index(gaussian_filter(values, (2, 1, 1)).argmax(), values.shape)
    np.testing.assert_allclose(grid.point_at(brightest), MARKER, atol=2)
    assert values[8:-8, 4:14, 45:60].mean() == pytest.approx(PER_MM, rel=0.1)
    assert max(values[:, 50:].max(), values[:, :, :18].max()) < 0.1 * PER_MM


def draw(rng):
    def one(*options):
        return options[rng.integers(len(options))]

    laterality, view = one("L", "R"), one("CC", "CC", "MLO", "MLO", "ML", "LM", "LMO", "SIO", "FB")
    gantry = VIEWS[view].gantry_deg * (1 if laterality == "L" else -1) + (one(0, -13, 10) if "O" in view else 0)
    return Series(
        angles=one(EVEN, LOPSIDED)[:: one(1, -1)],
        gantry=gantry,
        turns=one(0, 1, 2, 3),
        mirrored=one(False, True),
        laterality=laterality,
        view=view if abs(gantry) > 90 else one(view, None),
        tag=one("positioner", "detector", "both", "isocentre"),
        clockwise=one(False, True),
        collimator=one(None, None, "box", "tagged", "far", "near", "round", "fan"),
        penumbra_mm=one(0, 0, 1.5),
        heel=one(0, rng.uniform(0, 0.3)),
        slant=one(False, True),
        air=one(1500.0, 9000.0),
        offset=one(0, 50, 339),
    )


@pytest.mark.parametrize("seed", range(24))
def test_any_combination_gives_the_control_or_a_warning_whose_advice_does(tmp_path, caplog, seed):
    series = draw(np.random.default_rng(seed))
    path = series.save_frames(tmp_path / "s") if series.tag == "isocentre" else series.save(tmp_path / "s")
    scan = api.read_scan(path)
    advice = (
        {"gantry_deg": series.gantry * (1 if series.clockwise else -1)} if "gantry_deg=" in warnings(caplog) else {}
    )
    if series.offset and not series.collimator:  # so few pixels show it only roughly
        offset = scan.exposure[-1]
        assert offset.value == pytest.approx(series.offset, abs=3 * offset.uncertainty)
        advice["dark"] = series.offset
    scan = api.read_scan(path, **advice) if advice else scan
    assert_right(scan, series)
    assert scan.positioning.laterality == series.laterality
    np.testing.assert_allclose(scan.positioning.axes, Positioning(gantry_deg=series.gantry).axes, atol=0.01)


def test_a_right_oblique_view_keeps_its_marker_and_its_side_in_dicom(dbt, tmp_path):
    series = Series(WIDE[::2], -50, turns=3, laterality="R", view="MLO", collimator="fan", slant=True, offset=50)
    assert series.orientation() == ["P", "FL"]
    write_scan("s.h5", api.read_scan(series.save(tmp_path / "s")))
    volume = api.reconstruct("s.h5", "mltr", iterations=30, out="v.dcm")
    assert_volume(volume)
    image = pydicom.dcmread("v.dcm")
    shared, pixels = image.SharedFunctionalGroupsSequence[0], gaussian_filter(image.pixel_array * 1.0, (2, 1, 1))
    frame, row, col = np.unravel_index(pixels.argmax(), pixels.shape)
    across, down = np.reshape(shared.PlaneOrientationSequence[0].ImageOrientationPatient, (2, 3)) * PIXEL
    corner = image.PerFrameFunctionalGroupsSequence[frame].PlanePositionSequence[0].ImagePositionPatient
    (z, y, x), sin, cos = MARKER, np.sin(np.radians(50)), np.cos(np.radians(50))
    left_back_head = (z * sin - x * cos, -y, z * cos + x * sin)
    np.testing.assert_allclose(np.array(corner) + col * across + row * down, left_back_head, atol=2.5)
    assert (shared.FrameAnatomySequence[0].FrameLaterality, image.ViewCodeSequence[0].CodeValue) == ("R", "399368009")
    assert b"Secret" not in (tmp_path / "v.dcm").read_bytes()
    np.testing.assert_allclose(read_volume("v.dcm").grid.low_mm, volume.grid.low_mm, atol=1e-4)


def test_the_views_codes_are_the_standards():
    from pydicom.sr import codes

    assert {(v.code, v.meaning) for v in VIEWS.values()} < {
        (c.value, c.meaning) for c in codes.cid4014.concepts.values()
    }


@pytest.mark.parametrize("turns", [1, 3])
def test_without_letters_the_angles_direction_or_the_usual_hanging_gives_the_side(tmp_path, caplog, turns):
    series = Series(turns=turns, mirrored=False, tag="positioner", clockwise=False)
    assert_right(api.read_scan(series.save(tmp_path / "a", PatientOrientation=None)), series)
    assert not warnings(caplog)
    for name, mirrored in (("b", True), ("c", False)):
        replace(series, mirrored=mirrored).save(
            tmp_path / name, PatientOrientation=None, PositionerPrimaryAngleDirection=None
        )
    assert_right(api.read_scan(tmp_path / "b"), series)
    flip = "flip_cols=true" in warnings(caplog)
    scan = api.read_scan(tmp_path / "c", {"flip_cols": flip})
    np.testing.assert_allclose(scan.geometry.angles_deg, EVEN, atol=0.01)
    assert scan.geometry.col_step_mm[0, 2] == (-PIXEL if turns == 1 else PIXEL)


def test_letters_that_the_pixels_contradict_are_not_used(tmp_path, caplog):
    assert_right(
        api.read_scan(Series().save(tmp_path / "s", PatientOrientation=["P", "L"], DetectorSecondaryAngle=None)),
        Series(),
    )
    assert "Patient Orientation" in caplog.text and "Patient Orientation" not in warnings(caplog)


def test_collimator_tags_hide_what_the_images_leave_in_doubt_unless_they_are_wrong(tmp_path):
    series = Series(collimator="tagged")
    leaking = np.where(series.lit(), series.counts(), 2500)
    assert_right(api.read_scan(series.save(tmp_path / "a", leaking)), series)
    assert api.read_scan(series.save(tmp_path / "b", Series().counts())).valid is None
    disc = Series(collimator="round", turns=0, mirrored=False)
    tags = {"CollimatorShape": "CIRCULAR", "CenterOfCircularCollimator": [0, 60], "RadiusOfCircularCollimator": 61}
    scan = api.read_scan(disc.save(tmp_path / "c", np.where(disc.lit(), disc.counts(), 2500), **tags))
    assert not (scan.valid.numpy() & ~disc.lit()).any()
    tags = {"CollimatorShape": "POLYGONAL", "VerticesOfThePolygonalCollimator": [0, 6, 0, 111, 64, 111, 64, 6]}
    series = replace(series, turns=0, mirrored=False)
    assert_right(api.read_scan(series.save(tmp_path / "d", leaking, **tags)), series)


def test_the_offset_comes_from_the_user_or_the_maker_or_the_noise(dbt, tmp_path, caplog):
    series = Series(WIDE, air=1500, offset=50)
    folder = series.save(tmp_path / "a")
    assert_right(api.read_scan(series.save(tmp_path / "b", Manufacturer="SIEMENS")), series)
    assert_right(api.read_scan(folder, dark=50), series)
    assert not warnings(caplog)
    offset = api.read_scan(folder).exposure[-1]
    assert offset.value == pytest.approx(50, abs=15) and offset.source == "from the noise of the views"
    outcome = dbt("reconstruct", "scan=a", "dark=50", "model=fbp", "geometry.binning=4")
    assert "Dark level: 50" in outcome.out and not outcome.err


def test_clipped_air_is_recovered_where_any_is_left_and_else_refused_without_a_tube(tmp_path, caplog):
    sloping = Series(air=19000, heel=0.3)
    assert_right(api.read_scan(sloping.save(tmp_path / "a")), sloping, where=sloping.counts() < 16383)
    bright = Series(air=40000)
    assert_right(api.read_scan(bright.save(tmp_path / "b"), blank=40000), bright, where=bright.counts() < 16383)
    assert not warnings(caplog)
    first_is_weak = Series(air=(15000,) + (30000,) * 8)
    assert api.read_scan(first_is_weak.save(tmp_path / "c")).blank_counts[1:].mean() == pytest.approx(30000, rel=0.1)
    for path in (tmp_path / "b", bright.save(tmp_path / "d", bright.counts().clip(max=12000))):
        with pytest.raises(InputError, match=r"clipped.*blank=.*xray="):
            api.read_scan(path)


@pytest.mark.parametrize("sign", [1, -1])
def test_logarithmic_raw_images_need_their_scale(tmp_path, sign):
    stored = 4000 * np.log10(Series().counts())
    tags = {"PixelIntensityRelationship": "LOG", "PixelIntensityRelationshipSign": sign}
    folder = Series().save(tmp_path / "s", stored if sign > 0 else 16383 - stored, **tags)
    with pytest.raises(InputError, match="log_scale=") as error:
        api.read_scan(folder)
    assert "for processing" not in str(error.value) and "quantity=" not in str(error.value)
    assert_right(api.read_scan(folder, log_scale=4000), Series())


def test_a_reference_point_off_the_supports_surface_is_not_taken_for_it(tmp_path):
    series = Series(gantry=45, tag="isocentre")
    on_axis = {"BreastSupportXPositionToIsocenter": 0.0, "BreastSupportZPositionToIsocenter": 0.0}
    assert_right(api.read_scan(series.save_frames(tmp_path / "a")), series, gap=1e-3)
    assert_right(api.read_scan(series.save_frames(tmp_path / "b", **on_axis)), series)
    for name, height in (("c", GAP), ("d", GAP + THICKNESS)):
        path = series.save_frames(tmp_path / name, **on_axis, DistanceSourceToPatient=DISTANCE - height)
        assert_right(api.read_scan(path), series, gap=1e-3)


def test_a_detector_that_tilts_shows_in_the_two_angles(tmp_path):
    folder = Series(gantry=45).save(tmp_path / "s", DetectorSecondaryAngle=lambda i: 0.75 * EVEN[i])
    expected = replace(scanner(EVEN), detector_turn=0.25).build()
    np.testing.assert_allclose(api.read_scan(folder).geometry.vectors, expected.vectors, atol=0.05)


def test_folders_that_scripts_have_rewritten(tmp_path):
    series = Series(tag="positioner")
    assert_right(api.read_scan(series.save(tmp_path / "a", SeriesInstanceUID=lambda _: uid.generate_uid())), series)
    same = series.save(tmp_path / "b", SOPInstanceUID="1.2.5", InstanceNumber=1, PositionerPrimaryAngle=0)
    with pytest.raises(InputError, match=r"9 x 120 x 72.*angles=FILE"):
        api.read_scan(same)
    assert_right(api.read_scan(same, angles=list(EVEN)), series)
    with pytest.raises(InputError, match="two breasts"):
        api.read_scan(series.save(tmp_path / "c", ImageLaterality=lambda i: "LR"[i % 2]))
    with pytest.raises(InputError, match="twice"):
        api.read_scan(Series(EVEN * 2).save(tmp_path / "d"))
    with pytest.raises(InputError, match="reconstructed volume"):
        api.read_scan(Series(tag=None).save(tmp_path / "e", SOPClassUID=uid.CTImageStorage))


@pytest.mark.parametrize("direction", [1, -1])
def test_victre_needs_no_key(tmp_path, caplog, direction):
    series = Series(
        WIDE[::direction], -90, 3, False, "R", tag=None, collimator="fan", slant=True, offset=339, air=12000
    )
    assert series.orientation() == ["P", "H"]
    header = {"Manufacturer": "VICTRE", "DistanceSourceToIsocenter": None, "DistanceSourceToPatient": 630}
    assert_right(api.read_scan(series.save(tmp_path / "s", **header)), series, gap=0)
    assert "only on imitations" in caplog.text and not warnings(caplog)


@pytest.mark.parametrize(
    ("maker", "name"),
    [
        ("VICTRE", "victre"),
        ("HOLOGIC", "hologic_dimensions"),
        ("SIEMENS", "siemens_inspiration"),
        ("GE", "ge_pristina"),
    ],
)
def test_a_makers_values_are_its_configs(maker, name):
    keys = MAKERS[maker].scanner | {"gap_mm": MAKERS[maker].gap_mm}
    assert keys == {key: getattr(config.scanner(name), key) for key in keys}


def hologics_matrices(angles):
    """The layout of (0019,1060), as OpenREM's test files have it."""
    lines = ["Version 1", "15 12", "Data (is im theta Matrix)", "Fit (c1 c2 c3 c4 chisq)"]
    for element in range(12):
        lines += [f"{view} {element} {angle:f} {-4940 + view:.6f}e+000" for view, angle in enumerate(angles)]
        lines.append(f"{element} 1.000000e+000 2.000000e-003 3.0 4.0 5.0")
    return "\r\n".join(lines)


@pytest.mark.parametrize("pattern", [None, "{angle:.2f} "])
def test_hologics_file_describes_the_views_that_were_extracted_from_it(tmp_path, pattern):
    series = Series(LOPSIDED, 45, view="MLO", offset=50, tag=None)
    keys = series.header() | {"Manufacturer": "HOLOGIC, Inc.", "PositionerPrimaryAngle": 45}
    image = dicom(np.ones((4, 4), np.uint16), uid.SecondaryCaptureImageStorage, **keys)
    text = "".join(pattern.format(angle=angle) for angle in LOPSIDED) if pattern else hologics_matrices(LOPSIDED)
    image.private_block(0x0019, "HOLOGIC, Inc.", create=True).add_new(0x60, "LT", text)
    image.private_block(0x7E01, "HOLOGIC, Inc.", create=True).add_new(0x12, "OB", b"\0" * 64)
    image.save_as(tmp_path / "private", enforce_file_format=True)
    with pytest.raises(InputError, match="header="):
        api.read_scan(tmp_path / "private")
    tifffile.imwrite(tmp_path / "views.tif", series.pixels(), photometric="minisblack")
    fixed = {"detector_turn": 0}
    assert_right(api.read_scan(tmp_path / "views.tif", fixed, header=tmp_path / "private"), series)
    (tmp_path / "views.tif").rename(tmp_path / "x.tif")
    assert_right(api.read_scan(tmp_path, fixed), series)
    (tmp_path / "private").rename(series.save(tmp_path / "d") / "private")
    assert_right(api.read_scan(tmp_path / "d", fixed), series)


def test_raw_frames_without_endings_and_with_a_black_border(shared_data, caplog):
    folder, geometry = shared_data / "portal" / "views", shared_data / "portal" / "geometry.yaml"
    with pytest.raises(InputError, match="raw_shape="):
        api.read_scan(folder, geometry)
    scan = api.read_scan(folder, geometry, raw_shape=[11, 512, 512], raw_dtype="uint8")
    black = torch.from_numpy(np.fromfile(folder / "1-0007", "u1").reshape(512, 512) == 0)
    assert not scan.valid[5][black].any() and scan.valid[5][~black].float().mean() > 0.9
    assert "dead" not in caplog.text and scan.projections[5].max() < 1.5


@pytest.mark.parametrize(
    ("tags", "message"),
    [({"BodyPartThickness": 440}, "440 mm.*thickness_mm="), ({"ImagerPixelSpacing": [1600, 1600]}, "1600.*pixel_mm=")],
)
def test_sizes_in_another_unit_are_questioned(tmp_path, tags, message):
    folder = Series().save(tmp_path / "s", **tags)
    with pytest.raises(InputError, match=message):
        api.read_scan(folder)
    assert_right(api.read_scan(folder, {"pixel_mm": [PIXEL, PIXEL]}, thickness_mm=THICKNESS), Series())


def test_a_host_of_tiny_frames_is_refused(tmp_path):
    dicom(np.ones((390_000, 1, 1), np.uint16)).save_as(tmp_path / "s", enforce_file_format=True)
    with pytest.raises(InputError, match="390,000 frames"):
        api.read_scan(tmp_path / "s")


def test_the_picture_shows_the_mask_the_air_and_the_patients_directions(tmp_path):
    series = Series(gantry=45, collimator="fan", heel=0.2)
    result = api.inspect(series.save(tmp_path / "s"))
    assert not result.problems
    panels = {panel.get_label(): panel for panel in result.figure().axes}
    np.testing.assert_array_equal(panels["A"].images[0].get_array().mask, ~result.scan.valid[0])
    assert panels["a"].images[0].get_array()[[0, 60], 60].tolist() == pytest.approx([6000, 5000], rel=0.02)
    assert panels["A"].get_xlabel().endswith("right and feet") and panels["A"].get_ylabel().startswith("front")
