"""What training samples must hold, whatever the scanner and the data."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import dbt_lightning as api
from dbt_lightning import Geometry, models
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.training import DBTVolumes, PhantomFolder
from dbt_lightning.training.data import simulation
from dbt_lightning.training.data.batches import stack_scans
from dbt_lightning.training.data.source import random_band
from tests import tiny


def with_sources(y_mm, x_mm, rows=160, pixel=0.8):
    views = len(x_mm)
    return Geometry.from_vectors(
        source_mm=np.stack(np.broadcast_arrays(650, y_mm, x_mm), -1),
        detector_center_mm=[(0, rows * pixel / 2, 0)] * views,
        row_step_mm=[(0, pixel, 0)] * views,
        col_step_mm=[(0, 0, pixel)] * views,
        detector_shape=(rows, 40),
        volume_shape=(15, rows, 40),
        voxel_mm=(2, pixel, pixel),
        volume_center_mm=(35, rows * pixel / 2, 0),
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_band_has_complete_voxels_in_every_slice_for_any_pattern_of_sources(seed):
    rng, turn = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, 15, endpoint=False)
    sources = rng.uniform(-160, 160, (2, 9)) if seed else (32 + 160 * np.sin(turn), 160 * np.cos(turn))
    for _ in range(10):
        band = random_band(with_sources(*sources), 12, rng)
        assert band.complete.sum((1, 2)).min() >= 6 and band.geometry.detector_shape[0] < 50


def test_a_band_on_an_arc_has_the_rows_that_were_asked_for_unless_none_would_count():
    for name in ("hologic_dimensions", "siemens_inspiration", "koning_bct"):
        assert Bands(api.scanner(name, binning=8)).spread_rows() == 0
    line, rng = with_sources(0, np.linspace(-160, 160, 9)), np.random.default_rng(0)
    assert random_band(line, 12, rng).geometry.detector_shape[0] == 12
    assert all(random_band(line.with_voxels((2, 4, 4)), 1, rng).complete.any() for _ in range(5))


@pytest.mark.parametrize("as_bands", [False, True])
def test_a_phantom_that_is_thicker_and_wider_than_the_volume_is_scanned_as_simulate_scans_it(
    as_bands, tmp_path, monkeypatch
):
    monkeypatch.setattr(simulation, "_WHOLE_VOXELS", 0 if as_bands else 2**30)
    geometry = tiny.dbt(24, rows=20, cols=30, pixel=4)
    geometry = geometry.with_grid(geometry.grid.crop(2, 10, 20))
    for name in "abc":
        np.save(tmp_path / name, np.ones((20, 20, 24), np.uint8))
    data = PhantomFolder(geometry, folder=tmp_path, voxel_mm=(4, 4, 4), photons=None, band_rows=8)
    case = data.case("val", 0)
    assert (case.label.amax((1, 2)) > 0.02).sum() * geometry.voxel_mm[0] == case.thickness_mm == 80
    whole = api.simulate(geometry, phantom=tmp_path / "a.npy", voxel_mm=(4, 4, 4), photons=None).projections
    rows = whole.unfold(1, case.projections.shape[1], 1).movedim(-1, 2)
    assert (rows - case.projections[:, None]).abs().amax((0, 2, 3)).min() < 1e-3 * whole.max()


def test_a_network_that_nothing_masks_the_air_for_is_shown_air():
    def shares_of_tissue(model, **keys):
        data = DBTVolumes(tiny.dbt(24, rows=30, cols=80, pixel=3), patch=4, batch_size=32, phantoms=3, **keys)
        return (data.batch(0, model).target > 0.01).float().mean((1, 2, 3))

    model = models.REDCNN(1, 2, 2)
    usual = shares_of_tissue(model)
    assert (usual == 0).float().mean() > 0.15 and (usual > 0.5).float().mean() > 0.4
    assert shares_of_tissue(model, tissue_patches=True).quantile(0.1) > 0.5


@pytest.mark.parametrize("trait", ["valid", "blank_counts"])
def test_scans_that_differ_in_their_masks_and_blanks_are_stacked_on_their_device(trait):
    plain = api.simulate(tiny.dbt(), seed=0)
    traits = {"valid": plain.projections > 0, "blank_counts": torch.full((plain.geometry.views, 1, 1), 900.0)}
    scans = [scan.to("meta") for scan in (plain, replace(plain, **{trait: traits[trait]}))]
    assert getattr(stack_scans(scans, None).inputs, trait).is_meta
