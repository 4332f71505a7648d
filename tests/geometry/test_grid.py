import numpy as np
import pytest
import torch
import torch.nn.functional as F

from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import resample

GRID = Grid((4, 6, 8), (2, 1, 0.5), (10, 3, 0))


@pytest.fixture
def volume():
    return torch.rand(2, *GRID.shape, generator=torch.Generator().manual_seed(0))


def test_voxel_centres_have_whole_indices():
    assert GRID.low_mm == pytest.approx([6, 0, -2])
    assert GRID.point_at((0, 1, 7)) == pytest.approx([7, 1.5, 1.75])
    assert GRID.index_of((7, 1.5, 1.75)) == pytest.approx([0, 1, 7])
    assert GRID.crop(1, 2, 5).axis_mm(1) == pytest.approx([2.5, 3.5, 4.5])


def test_coarser_voxels_are_means(volume):
    torch.testing.assert_close(resample(volume, GRID, GRID.with_voxels((4, 3, 2))), F.avg_pool3d(volume, (2, 3, 4)))


@pytest.mark.parametrize(("mode", "theirs"), [("area", "nearest"), ("nearest", "nearest"), ("linear", "trilinear")])
def test_finer_voxels_match_pytorchs_interpolation(volume, mode, theirs):
    expected = F.interpolate(volume[None], scale_factor=(2, 1, 3), mode=theirs)[0]
    torch.testing.assert_close(resample(volume, GRID, GRID.subdivided((2, 1, 3)), mode), expected)


@pytest.mark.parametrize("seed", range(5))
def test_area_keeps_the_mean_on_any_grid_over_the_same_field(volume, seed):
    shape = np.random.default_rng(seed).integers(1, 14, 3)
    moved = resample(volume, GRID, Grid(shape, GRID.size_mm / shape, GRID.center_mm))
    torch.testing.assert_close(moved.mean((1, 2, 3)), volume.mean((1, 2, 3)))


def test_voxels_outside_the_source_are_zero_and_the_source_is_untouched(volume):
    before, wider = volume.clone(), Grid((6, 6, 12), GRID.voxel_mm, GRID.center_mm)
    assert torch.equal(resample(volume, GRID, wider), F.pad(volume, (2, 2, 0, 0, 1, 1)))
    assert torch.equal(volume, before)


def test_nearest_keeps_labels_whole(volume):
    labels = (volume * 3).to(torch.uint8) * 50
    moved = resample(labels, GRID, GRID.with_voxels((1.3, 0.7, 0.9)), "nearest")
    assert moved.dtype == torch.uint8
    assert moved.unique().tolist() == [0, 50, 100]
