import copy
import json
import pickle

import numpy as np
import pytest
import torch

from dbt_lightning import Geometry, Projector
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Scanner, draw_geometry
from tests.geometries import KINDS, random_geometry

ONE_VIEW = {
    "source_mm": [[100, 0, 0]],
    "detector_center_mm": [[0, 0, 0]],
    "row_step_mm": [[0, 1, 0]],
    "col_step_mm": [[0, 0, 2]],
    "detector_shape": (11, 21),
    "volume_shape": (4, 4, 4),
    "voxel_mm": (1, 1, 1),
    "volume_center_mm": (50, 0, 0),
}


def test_a_point_half_way_to_the_source_is_magnified_twice():
    assert Geometry.from_vectors(**ONE_VIEW).pixel_of([[50, 1, -3]])[0, 0] == pytest.approx([5 + 2, 10 - 3])


@pytest.mark.parametrize("kind", KINDS)
def test_every_point_of_a_ray_lands_on_its_pixel(kind):
    geometry = random_geometry(kind, 1).select_views([2])
    row = 0 if geometry.is_2d else 3.25
    origin, direction = (vector[0, 0] for vector in geometry.rays([row], [7.5]))
    np.testing.assert_allclose(geometry.pixel_of(origin + [[0.3], [1.2]] * direction)[0], [[row, 7.5]] * 2, atol=1e-9)


@pytest.mark.parametrize("kind", ["general", "flat_parallel"])
def test_a_geometry_is_an_immutable_value(kind):
    geometry = random_geometry(kind, 0).binned(2)
    stored = Geometry.from_vectors(**json.loads(json.dumps(geometry.to_dict())))
    for twin in (geometry, stored, copy.deepcopy(geometry), pickle.loads(pickle.dumps(geometry))):
        assert twin == geometry
        assert hash(twin) == hash(geometry)
        with pytest.raises(ValueError, match="read-only"):
            twin.source_mm[0, 0] = 1
    assert geometry != geometry.select_views([1, 0, 2, 3, 4])


def test_tensors_and_arrays_give_the_same_geometry_as_lists():
    for convert in (torch.tensor, np.array):
        converted = {key: convert(value) for key, value in ONE_VIEW.items()}
        assert Geometry.from_vectors(**converted) == Geometry.from_vectors(**ONE_VIEW)


def test_a_2d_problem_ignores_positions_and_extents_in_y():
    flat = ONE_VIEW | {"detector_shape": (1, 21), "volume_shape": (4, 1, 4)}
    moved = flat | {"source_mm": [[100, 40, 0]], "row_step_mm": [[0, 9, 0]], "volume_center_mm": (50, -70, 0)}
    image = torch.rand(4, 1, 4)
    torch.testing.assert_close(*(Projector(Geometry.from_vectors(**keys))(image) for keys in (flat, moved)))


@pytest.mark.parametrize(
    ("angles", "arc"), [([-20, 0, 20], 40), ([350, 0, 15], 25), ([0, 90, 180, 270], 270), ([5], 0)]
)
def test_the_arc_is_measured_across_zero(angles, arc):
    scanner = Scanner(
        angles_deg=angles, pivot_mm=99, gap_mm=None, detector_turn=1, detector_shape=(4, 4), pixel_mm=(1, 1)
    )
    assert scanner.build().arc_deg == pytest.approx(arc)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ray_direction": [[1, 0, 0]]}, "either source_mm"),
        ({"source_mm": [100, 0, 0]}, r"shape \(views, 3\)"),
        ({"source_mm": [[100, 0, 0], [1]]}, "must be numbers"),
        ({"source_mm": [[100, 0, 0]] * 2}, "source_mm has 2"),
        ({"row_step_mm": [[0, np.inf, 0]]}, "row_step_mm holds NaN"),
        ({"row_step_mm": [[0, 0, 1]]}, "zero or parallel"),
        ({"col_step_mm": [[0, 0, 0]]}, "zero or parallel"),
        ({"source_mm": [[0, 0, 100]]}, "along the detector's plane"),
        ({"source_mm": [[50, 1, 1]]}, "inside the volume"),
        ({"volume_center_mm": (50, 0, 90)}, "No ray meets"),
        ({"volume_center_mm": (150, 0, 0)}, "No ray meets"),
        ({"voxel_mm": (1, -1, 1)}, "voxel_mm must be"),
        ({"volume_shape": (4, 4)}, "volume_shape must be"),
        ({"detector_shape": (10**5, 10**5)}, "the limit is"),
    ],
)
def test_impossible_vectors_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Geometry.from_vectors(**ONE_VIEW | changes)


def test_a_speck_between_the_sampled_rays_is_still_in_view():
    speck = ONE_VIEW | {"detector_shape": (1000, 1000), "voxel_mm": (0.01,) * 3, "volume_center_mm": (50, 3, 7)}
    assert Geometry.from_vectors(**speck).pixel_of([(50, 3, 7)])[0, 0] == pytest.approx([505.5, 506.5])


@pytest.mark.parametrize("kind", ["fixed", "general", "flat", "turning_parallel"])
def test_a_drawing_is_to_scale(kind):
    geometry = random_geometry(kind, 0)
    panels = draw_geometry(geometry).axes
    assert [panel.get_xlabel() for panel in panels] == ["x (mm)", "y (mm)"][: 1 if geometry.is_2d else 2]
    for panel, axis in zip(panels, (2, 1), strict=False):
        lines = {line.get_label(): line.get_xydata() for line in panel.lines}
        corners = [geometry.grid.low_mm[[axis, 0]], geometry.grid.high_mm[[axis, 0]]]
        np.testing.assert_allclose(panel.patches[0].get_bbox().get_points(), corners)
        steps = np.array(geometry.detector_shape) @ geometry.vectors[0, 2:]
        np.testing.assert_allclose(lines["view 0"][0], (geometry.detector_center_mm[0] - steps / 2)[[axis, 0]])
        if not geometry.parallel:
            np.testing.assert_allclose(lines["source"], geometry.source_mm[:, [axis, 0]])
