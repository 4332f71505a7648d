import numpy as np
import pytest
import torch

from dbt_lightning import Projector
from dbt_lightning.geometry import Scanner
from dbt_lightning.geometry.bands import Bands
from tests.geometries import random_geometry, relative_error


def random_scanner(seed):
    """Fixed, tilting and orbiting detectors, with voxels 0.4 to 4 pixels wide."""
    rng = np.random.default_rng(seed)
    voxel = [0.4, 0.75, 1, 1.3, 2, 4][seed % 6] * rng.uniform(0.9, 1.1)
    orbit = {"detector_turn": 1, "pivot_mm": 90, "gap_mm": None, "last_angle_deg": 280}
    return Scanner(
        source_to_detector_mm=300,
        views=5,
        detector_shape=(60, 24),
        pixel_mm=(1, 1),
        voxel_mm=(3, voxel, voxel),
        flip_rows=bool(rng.integers(2)),
        half_cone=bool(rng.integers(4)),
        **[{"gap_mm": 10}, {"gap_mm": 10, "detector_turn": 0.3}, orbit][seed // 6 % 3],
    ).build(30)


@pytest.mark.parametrize("seed", range(36))
def test_a_band_projects_and_backprojects_as_the_whole_does(seed):
    geometry = random_scanner(seed)
    torch.manual_seed(seed)
    x, y = torch.randn(geometry.volume_shape), torch.randn(geometry.projection_shape)
    forward, back = Projector(geometry)(x), Projector(geometry).adjoint(y)
    third = geometry.volume_shape[1] // 3
    bands = Bands(geometry)
    for band in (bands.of_rows(0, 25), bands.of_rows(22, 41), bands.of_rows(35, 60), bands.around(third, third + 3)):
        projector = Projector(band.geometry)
        assert band.geometry.volume_shape[1] < geometry.volume_shape[1]
        assert relative_error(projector(x[:, band.voxels]), forward[:, band.rows]) < 1e-5
        complete = torch.from_numpy(band.complete)
        found, expected = projector.adjoint(y[:, band.rows]) * complete, back[:, band.voxels] * complete
        torch.testing.assert_close(found, expected, atol=1e-4 * back.abs().max(), rtol=0)


@pytest.mark.parametrize("seed", range(0, 18, 2))
def test_bands_around_voxels_make_them_complete(seed):
    geometry = random_scanner(seed)
    length = geometry.volume_shape[1]
    for start in range(0, length, 7):
        stop = min(start + 7, length)
        band = Bands(geometry).around(start, stop, margin=1)
        assert band.voxels.start <= start < stop <= band.voxels.stop
        assert band.complete.shape == (*band.geometry.volume_shape[:2], 1)
        assert band.complete[:, start - band.voxels.start : stop - band.voxels.start].all()


def test_bands_need_several_rows_that_run_along_y():
    possible = [Bands.possible(random_geometry(kind, 0)) for kind in ("fixed", "turning", "flat", "general")]
    assert possible == [True, True, False, False]
