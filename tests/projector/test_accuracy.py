import numpy as np
import pytest
import torch

from dbt_lightning import Geometry, Projector
from dbt_lightning.geometry import Scanner
from dbt_lightning.projector import reference
from dbt_lightning.projector.plan import Plan
from tests.geometries import KINDS, gaussian, random_geometry, relative_error

every_geometry = pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for kind in KINDS for seed in range(5)])


@every_geometry
def test_projections_match_the_closed_form(kind, seed):
    geometry = random_geometry(kind, seed, voxels=48)
    assert Plan(geometry).kind == kind.partition("_")[0].replace("flat", "turning")
    volume, exact = gaussian(geometry, 7.0, np.add(geometry.volume_center_mm, (1, -2, 2)))
    assert relative_error(Projector(geometry)(volume), exact) < 0.01


@every_geometry
def test_the_adjoint_is_the_exact_transpose(kind, seed):
    geometry = random_geometry(kind, seed)
    torch.manual_seed(seed)
    x, y = torch.randn(2, *geometry.volume_shape), torch.randn(2, *geometry.projection_shape)
    projector = Projector(geometry)
    y += projector(x) / projector(x).std()  # so that the two products are not near zero by chance
    forward, back = (projector(x).double() * y).sum(), (x.double() * projector.adjoint(y)).sum()
    assert abs(forward - back) < 1e-6 * abs(forward)


@every_geometry
def test_kernels_agree_with_the_float64_reference(kind, seed):
    geometry = random_geometry(kind, seed, voxels=14)
    torch.manual_seed(seed)
    batch = [1, 3, 19, 8, 2][seed] if "flat" in kind else 2
    x, y = torch.randn(batch, *geometry.volume_shape), torch.randn(batch, *geometry.projection_shape)
    projector = Projector(geometry)
    assert relative_error(projector(x), projector(x.double())) < 5e-6
    assert relative_error(projector.adjoint(y), projector.adjoint(y.double())) < 5e-6


@pytest.mark.parametrize("voxel", [0.1, 0.14, 0.3])
def test_kernels_agree_with_the_reference_on_a_narrow_arc_with_a_tilting_detector(voxel):
    angles = {"views": 5, "first_angle_deg": -7.5, "last_angle_deg": 7.5, "detector_turn": 0.28}
    sizes = {"detector_shape": (70, 90), "pixel_mm": (0.14, 0.14), "voxel_mm": (1, voxel, voxel)}
    projector = Projector(Scanner(gap_mm=25, **angles, **sizes).build(6))
    torch.manual_seed(0)
    x, y = torch.randn(projector.geometry.volume_shape), torch.randn(projector.geometry.projection_shape)
    assert relative_error(projector(x), projector(x.double())) < 2e-5
    assert relative_error(projector.adjoint(y), projector.adjoint(y.double())) < 2e-5


@pytest.mark.parametrize("turn", [0, 0.3])
def test_the_transpose_stays_exact_far_from_index_zero(turn):
    geometry = Scanner(views=3, detector_turn=turn, gap_mm=20, detector_shape=(1500, 300), pixel_mm=(0.1, 0.1)).build(3)
    torch.manual_seed(0)
    x, y = torch.randn(geometry.volume_shape), torch.randn(geometry.projection_shape)
    projector = Projector(geometry)
    forward, back = projector(x).double(), projector.adjoint(y).double()
    typical = forward.norm() * y.std()  # the size that a product of such random vectors has
    assert abs((forward * y).sum() - (x * back).sum()) < 1e-5 * typical


@pytest.mark.parametrize("kind", ["fixed", "turning", "general"])
def test_the_reference_gives_the_same_in_small_chunks(kind, monkeypatch):
    geometry = random_geometry(kind, 2, voxels=8)
    projector = Projector(geometry, reference=True)
    x = torch.rand(geometry.volume_shape)
    whole = projector(x), projector.adjoint(projector(x))
    monkeypatch.setattr(reference, "CHUNK_ELEMENTS", 500)
    torch.testing.assert_close((projector(x), projector.adjoint(whole[0])), whole)


@pytest.mark.parametrize("voxel_mm", [(1, 1, 1), (4, 0.5, 0.5), (0.5, 2, 0.25)])
def test_a_slab_has_its_thickness_whatever_the_voxels(voxel_mm):
    shape = [round(size / voxel) for size, voxel in zip((20, 40, 80), voxel_mm, strict=True)]
    scanner = Scanner(
        views=3, gap_mm=5, detector_shape=(20, 20), pixel_mm=(1, 1), volume_shape=shape, voxel_mm=voxel_mm
    )
    geometry = scanner.build()
    directions = geometry.rays(np.arange(20), np.arange(20))[1]
    exact = torch.from_numpy(20 * np.linalg.norm(directions, axis=-1) / np.abs(directions[..., 0])).float()
    torch.testing.assert_close(Projector(geometry)(torch.ones(shape))[:, 2:], exact[:, 2:])


@pytest.mark.parametrize("turn", [0, 0.3, 1])
def test_a_point_neither_drifts_nor_darkens_with_depth(turn):
    geometry = Scanner(views=5, detector_turn=turn, gap_mm=20, detector_shape=(60, 200), pixel_mm=(0.7, 0.7)).build(60)
    for z in (0, 30, 59):
        volume = torch.zeros(geometry.volume_shape)
        volume[z, 25, 110] = 1
        point = geometry.grid.point_at((z, 25, 110))
        image = Projector(geometry)(volume).double().numpy()
        mass = image.sum((1, 2))
        centroid = np.stack([image.sum(2) @ np.arange(60), image.sum(1) @ np.arange(200)], 1) / mass[:, None]
        np.testing.assert_allclose(centroid, geometry.pixel_of([point])[:, 0], atol=0.05)
        # A voxel's shadow holds its volume times the magnification squared, over the cosine of the ray's incidence.
        normal = np.cross(geometry.row_step_mm, geometry.col_step_mm) / 0.7**2
        ray = point - geometry.source_mm
        depth = np.abs((ray * normal).sum(1))
        magnification = np.abs(((geometry.detector_center_mm - geometry.source_mm) * normal).sum(1)) / depth
        np.testing.assert_allclose(mass, magnification**2 * np.linalg.norm(ray, axis=1) / depth, rtol=0.005)


@pytest.mark.parametrize("kind", ["turning", "general"])
def test_nothing_behind_the_source_is_seen(kind):
    """The source stands beside a long volume, half of which lies behind it."""
    roll = 0.3 if kind == "general" else 0
    geometry = Geometry.from_vectors(
        [[0.3, 0, -14]], [[40, 0, 10]], [[0, 2, 2 * roll]], [[0, -2 * roll, 2]], (9, 40), (60, 8, 20), (1, 1, 1)
    )
    projector = Projector(geometry)
    seen = projector.adjoint(torch.ones(geometry.projection_shape))
    assert seen[:29].abs().max() == 0 < seen[30:].max()
    assert relative_error(seen, projector.adjoint(torch.ones(geometry.projection_shape).double())) < 1e-5
