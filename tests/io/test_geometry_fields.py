"""Every field that moves, flips or turns the detector or the axis is honoured, or its file is refused."""

import h5py
import numpy as np
import pydicom
import pytest

import dbt_lightning as api
from dbt_lightning.errors import InputError
from dbt_lightning.geometry.orbit import Orbit
from tests.io import scenes
from tests.io.vendors import Series

WRITERS = [scenes.breast, scenes.c_arm, scenes.rt_image, scenes.nxtomo, scenes.nikon, scenes.rtk, scenes.astra]


def moving(index):
    return 10 + 2.0 * index


def nexus(values, unit, *vector):
    return values, {"units": unit} | ({"vector": vector} if vector else {})


REFUSED = {
    scenes.breast: {
        "PositionerSecondaryAngle": 3, "XRaySourceIsocenterSecondaryAngle": 3.0,
        "BreastSupportIsocenterSecondaryAngle": -2.0, "DetectorIsocenterSecondaryAngle": 2.0,
        "BreastSupportXPositionToIsocenter": moving, "DetectorYPositionToIsocenter": moving,
        "DetectorIsocenterPrimaryAngle": 7.0, "DistanceSourceToIsocenter": moving,
        "DetectorActiveAreaOrientation": [0.8, 0.6, 0, -0.6, 0.8, 0], "FieldOfViewOrigin": lambda i: [0, 4 * i],
    },
    scenes.c_arm: {
        "PositionerSecondaryAngle": 12, "PositionerSecondaryAngleIncrement": 0.5, "DetectorPrimaryAngle": 4,
        "DetectorSecondaryAngle": 4, "PositionerIsocenterDetectorRotationAngle": 90.0,
        "TableVerticalIncrement": list(range(36)), "TableLongitudinalIncrement": 2, "TableLateralIncrement": -2,
    },
    scenes.rt_image: {
        "RTImagePlane": "NON_NORMAL", "GantryPitchAngle": 5.0, "PatientSupportAngle": moving,
        "TableTopEccentricAngle": moving, "TableTopPitchAngle": moving, "TableTopRollAngle": moving,
        "TableTopVerticalPosition": moving, "TableTopLongitudinalPosition": moving, "TableTopLateralPosition": moving,
        "TableXPositionToIsocenter": moving, "TableHeadTiltAngle": moving,
    },
    scenes.nxtomo: {
        "sample/y_translation": nexus(np.arange(37.0), "mm"),
        "sample/transformations/lean": nexus(20, "deg", 1, 0, 0),
        "instrument/stage/motor": nexus(np.r_[0, scenes.TURN], "deg", 1, 0, 0),
        "instrument/detector/distance": nexus(np.arange(37.0), "mm"),
        "instrument/detector/polar_angle": nexus(5, "deg"),
        "instrument/detector/transformations/roll": nexus(3, "deg", 0, 0, 1),
        "instrument/detector/transformations/slide": nexus(3, "mm", 1, 0, 0),
    },
    scenes.nikon: {"DetectorOffsetX": 2, "DetectorOffsetY": 2, "ObjectOffsetY": 1, "Units": "inch"},
    scenes.rtk: {"radius": 450, "drift": 0.5},
}  # fmt: skip


@pytest.mark.parametrize("write", WRITERS, ids=lambda write: write.__name__)
def test_a_scene_without_symmetry_comes_back_in_place_and_unmirrored(write, tmp_path):
    for seed in range(10):
        (folder := tmp_path / str(seed)).mkdir()
        written = write(folder, np.random.default_rng(seed))
        scan = api.read_scan(written.scan, **written.keys)
        geometry, grid = scan.geometry, scan.geometry.grid
        origin = np.array([0, 0, Orbit(geometry).axis_mm[0] if geometry.is_ct else 0])
        starts, directions = (each[..., ::-1] for each in geometry.rays(*map(np.arange, geometry.detector_shape)))
        expected, valid = scenes.shadows(starts - origin, directions, written.bodies), scan.valid
        misses = (scan.projections.numpy() - expected) * (1 if valid is None else valid.numpy())
        assert np.abs(misses).mean() < 0.005 * expected.mean() and (valid is None or valid.float().mean() > 0.8), seed
        centers = np.array([center + origin for center, *_ in written.bodies[1:]])[:, ::-1]
        assert (grid.low_mm < centers).all() and (centers < grid.high_mm).all(), seed


@pytest.mark.parametrize(("write", "field"), [(write, field) for write, fields in REFUSED.items() for field in fields])
def test_a_field_that_is_not_honoured_refuses_the_file(write, field, tmp_path):
    written = write(tmp_path, np.random.default_rng(1), **{field: REFUSED[write][field]})
    with pytest.raises(InputError, match=r"geometry of .* cannot be read, because|cylindrical"):
        api.read_scan(written.scan, **written.keys)


@pytest.mark.parametrize(
    ("write", "fields", "cause"),
    [
        (scenes.c_arm, {"PatientOrientation": None, "FieldOfViewRotation": 90}, "turned or flipped"),
        (scenes.nikon, {"ObjectOffsetX": 0, "CentreOfRotation": 2}, "CentreOfRotation"),
        (scenes.nxtomo, {"source/distance": nexus(-1, "m"), "detector/beam_center_y": (2, {})}, "beam_center_y"),
    ],
)
def test_fields_that_are_ambiguous_together_refuse_the_file(write, fields, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        api.read_scan(write(tmp_path, np.random.default_rng(1), **fields).scan)


def test_a_whole_geometry_replaces_one_that_is_refused(tmp_path):
    written = scenes.nikon(tmp_path, np.random.default_rng(0))
    geometry = api.read_scan(written.scan).geometry
    scenes.nikon(tmp_path, np.random.default_rng(0), DetectorOffsetX=2)
    assert api.read_scan(written.scan, geometry).geometry == geometry


def test_a_field_off_the_corner_of_a_detector_of_unknown_size_asks_for_its_shift(tmp_path):
    folder = Series().save(tmp_path / "exam", FieldOfViewOrigin=[30, 0])
    with pytest.raises(InputError, match="detector_offset_mm"):
        api.read_scan(folder)
    assert api.read_scan(folder, {"detector_offset_mm": [0, 0]}).geometry.detector_center_mm[0, 2] == 0


def test_padding_that_blanks_out_the_air_is_saturated_air(tmp_path):
    series, tube = Series(), {"KVP": 30, "AnodeTargetMaterial": "TUNGSTEN", "FilterMaterial": "RHODIUM"}
    counts = np.where(series.counts() > 4000, 16383, series.counts())
    plain, padded = (series.save(tmp_path / name, counts, **tube) for name in ("plain", "padded"))
    for path in padded.iterdir():
        image = pydicom.dcmread(path)
        image.add_new("PixelPaddingValue", "US", 16383)
        image.save_as(path)
    plain, padded = (api.read_scan(each).projections[:, :20, 50:70].mean().item() for each in (plain, padded))
    assert padded == pytest.approx(plain, rel=0.02)


def test_a_link_that_leads_through_another_file_or_to_itself_is_not_followed(tmp_path):
    written = scenes.nxtomo(tmp_path, np.random.default_rng(0))
    with h5py.File(written.scan, "a") as file, h5py.File(tmp_path / "motors.h5", "w") as other:
        other["stage/angle"] = np.r_[0, scenes.TURN]
        del file["entry/sample/rotation_angle"]
        file["entry/motors"], file["entry/loop"] = h5py.ExternalLink("motors.h5", "/stage"), h5py.SoftLink("loop")
        file["entry/sample/rotation_angle"] = h5py.SoftLink("/entry/motors/angle")
    with pytest.raises(InputError, match=r"motors\.h5"):
        api.read_scan(written.scan)


@pytest.mark.parametrize(
    ("line", "message"), [("1 2 3 4 5", "Line 3 .* 5 number"), ("1 2 3 4 5 six", "Line 3 .* 'six'")]
)
def test_an_error_in_astras_table_names_its_line(line, message, tmp_path):
    np.save(tmp_path / "views.npy", np.eye(3, 9))
    (tmp_path / "vectors.csv").write_text(f"sx;sy;dx;dy;ux;uy\n0;-300,5;0;150;1,5;0\n{line}\n")
    with pytest.raises(InputError, match=message):
        api.read_scan(tmp_path / "views.npy", tmp_path / "vectors.csv")


def test_a_hollow_object_is_not_taken_for_a_collimated_transmission(tmp_path):
    def read(bodies, change):
        view = scenes.view((0, 0, 300), (-47, -35, -150), (0, 1.5, 0), (1.5, 0, 0), (48, 64), bodies)
        np.save(tmp_path / "views.npy", np.tile(change(view), (5, 1, 1)))
        geometry = {
            "source_to_detector_mm": 450,
            "pixel_mm": [1.5, 1.5],
            "detector_shape": [48, 64],
            "angles_deg": [0] * 5,
        }
        return api.read_scan(tmp_path / "views.npy", geometry).projections[2, 24, 32].item(), view[24, 32]

    with pytest.raises(InputError, match="quantity="):
        read([((0, 0, 0), 22, 0.03), ((0, 0, 0), 12, -0.03)], lambda view: view)
    found, true = read([((0, 0, 0), 12, 0.05)], lambda view: np.pad(np.exp(-view)[4:-4, 6:-6], ((4, 4), (6, 6))))
    assert found == pytest.approx(true, rel=0.01)
