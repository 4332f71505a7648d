"""DiscNet, on discs whose scans have a closed form."""

import numpy as np
import pytest
import torch

from dbt_lightning.errors import InputError
from dbt_lightning.models import DiscNet, Method
from dbt_lightning.models.checkpoint import Checkpoint
from dbt_lightning.models.discs.disc_rays import DiscRays
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from tests import tiny

DISC, HOLES = (1.0, -0.6, 34.9), [(12, 5, 6), (-10, 14, 4), (-4, -15, 8)]  # z, x and radius in mm
GEOMETRY = tiny.helsinki(40, 205).binned(2)


def chords(geometry, z, x, radius):
    origins, directions = geometry.rays([0], np.arange(geometry.detector_shape[1]))
    apart = np.cross(np.add(geometry.volume_center_mm, (z, 0, x)) - origins, directions)
    return 2 * np.sqrt((radius**2 - (apart**2).sum(-1) / (directions**2).sum(-1)).clip(0))


def inside(geometry, z, x, radius):
    down, across = (geometry.grid.axis_mm(n) - geometry.volume_center_mm[n] for n in (0, 2))
    return torch.from_numpy(np.hypot(down[:, None] - z, across - x) < radius)


def scanned(geometry=GEOMETRY, disc=DISC, holes=HOLES, density=1.0):
    paths = density * (chords(geometry, *disc) - sum(chords(geometry, *hole) for hole in holes))
    return Scan(torch.from_numpy(0.012 + 0.048 * np.log1p(0.0168 * paths) / 0.0168).float(), geometry)


def shipped(**changes):
    checkpoint = Checkpoint.open("pretrained:htc2022")
    return Method("disc_net", checkpoint.build(glare=0.0, iterations=6, passes=1, **changes), checkpoint.geometry)


def test_the_outline_and_the_paths_through_holes_match_the_closed_form():
    rays = DiscRays(scanned(), DiscNet(glare=0.0).beam)
    disc = rays.to_grid(0 * rays.interior, GEOMETRY)[0] > 0.5
    assert (disc != inside(GEOMETRY, *DISC)).sum() < 0.003 * disc.sum()
    holes = rays.from_grid(sum(inside(GEOMETRY, *hole) for hole in HOLES)[None].float(), GEOMETRY)
    assert (rays.project(holes) - rays.in_holes_mm).abs().mean() < 0.06 < rays.in_holes_mm.mean() / 50


def test_it_finds_the_holes_and_no_bulge_even_on_a_grid_one_voxel_larger(caplog):
    geometry = GEOMETRY.with_voxels((0.296,) * 3)
    assert geometry.volume_shape == (257, 1, 257)
    scan = scanned(geometry)
    volume = shipped()(scan)
    truth = inside(geometry, *DISC) & (sum(inside(geometry, *hole) for hole in HOLES) == 0)
    assert ((volume[:, 0] > volume.max() / 2) != truth).float().mean() < 0.01
    assert (Projector(geometry)(volume) - scan.projections).norm() < 0.1 * scan.projections.norm()
    assert not caplog.text


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"disc": (0, 0, 30)}, "mm across. Do not"),
        ({"density": 1.6}, "another material"),
    ],
)
def test_it_warns_of_an_object_that_it_does_not_know(caplog, changes, words):
    shipped()(scanned(**changes))
    assert words in caplog.text


def test_a_scan_without_a_disc_is_refused():
    with pytest.raises(InputError, match="whole disc in every view"):
        shipped()(Scan(torch.zeros(GEOMETRY.projection_shape), GEOMETRY))


def test_training_goes_on_from_the_last_visit_and_lowers_the_loss():
    torch.manual_seed(0)
    model, scan = DiscNet(data_steps=3, filters=4, glare=0.0), scanned()
    target = (inside(GEOMETRY, *DISC).int() - sum(inside(GEOMETRY, *hole) for hole in HOLES))[None, :, None] * 0.03
    optimizer, losses = torch.optim.Adam(model.parameters(), 0.01), []
    for _ in range(12):
        optimizer.zero_grad()
        losses.append(model.own_loss(scan, target))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.6 * losses[0]
    assert model.network.recall[0].weight.any()  # which starts at 0, and sees only an earlier iteration's features
