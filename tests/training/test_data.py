import itertools
import multiprocessing
import time

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

from dbt_lightning import Projector, models
from dbt_lightning.errors import InputError
from dbt_lightning.io import write_scan
from dbt_lightning.models.names import built_in_class
from dbt_lightning.simulation import random_breast, simulate
from dbt_lightning.training import (
    BreastCT,
    CoronalSlices,
    DBTVolumes,
    DosePairs,
    PhantomFolder,
    ReconstructionModule,
    ScanFolder,
)
from dbt_lightning.training.data import cache, simulation
from dbt_lightning.training.data.patches import cut_patch
from dbt_lightning.training.data.splits import split_subjects
from dbt_lightning.training.data.stream import Stream
from tests import tiny


def test_workers_and_a_late_start_give_the_same_stream():
    data = DBTVolumes(tiny.dbt(), band_rows=4)
    expected = [DBTVolumes(tiny.dbt(), band_rows=4).batch(step).inputs.projections for step in range(3, 9)]
    for workers in (0, 2):
        found = [batch.inputs.projections for batch in itertools.islice(Stream(data.batch, lambda: 3, workers), 6)]
        torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert len({float(x.sum()) for x in expected}) == 6


def test_ranks_together_hold_one_larger_batch():
    halves = [DBTVolumes(tiny.dbt(), batch_size=2, band_rows=4).batch(9, rank=rank) for rank in range(2)]
    whole = DBTVolumes(tiny.dbt(), batch_size=4, band_rows=4).batch(9)
    torch.testing.assert_close(torch.cat([half.inputs.projections for half in halves]), whole.inputs.projections)
    assert not torch.equal(halves[0].target, halves[1].target)


def test_the_stream_keeps_bringing_new_phantoms_and_never_a_held_out_one():
    data = DBTVolumes(tiny.dbt(), reuse=2, batch_size=1)
    early, late = ({float(data.batch(step).target.sum()) for step in steps} for steps in (range(24), range(200, 224)))
    held = [float(data.case(split, n).label.sum()) for split in ("val", "test") for n in range(4)]
    assert len(set(held)) == 8
    assert not early & late and not (early | late) & set(held)
    torch.testing.assert_close(
        DBTVolumes(tiny.dbt(), seed=7).case("val", 1).projections, data.case("val", 1).projections
    )


def test_a_large_volume_is_drawn_only_for_its_band(monkeypatch):
    monkeypatch.setattr(simulation, "_WHOLE_VOXELS", 0)
    geometry = tiny.dbt(rows=60, cols=60, pixel=1)
    data, drawn = DBTVolumes(geometry, band_rows=10, photons=None, batch_size=1), []
    clean = data.source.clean
    data.source.clean = lambda draw: drawn.append(draw) or clean(draw)
    batch = data.batch(3)
    assert drawn[0].geometry.volume_shape[1] < 16
    whole, band = clean(drawn[0]._replace(geometry=geometry)), batch.inputs.geometry
    row = round(geometry.pixel_of(band.detector_center_mm[:1])[0, 0, 0] - 4.5)
    assert whole.projections[:, row : row + 10].max() > 0
    torch.testing.assert_close(batch.inputs.projections[0], whole.projections[:, row : row + 10], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("count", [6, 7, 50])
def test_folds_test_each_subject_once_and_never_train_on_it(count):
    folds = [split_subjects(count, 3, fold, 4, 8) for fold in range(3)]
    assert sorted(subject for fold in folds for subject in fold["test"]) == list(range(count))
    for fold in folds:
        assert sorted(fold["train"] + fold["val"] + fold["test"]) == list(range(count))
        assert all(fold.values())


def test_slices_are_split_by_phantom():
    class Watched(CoronalSlices):
        def phantom(self, seed):
            asked.append(seed[0])
            return super().phantom(seed)

    data, asked = Watched(tiny.fan(), phantoms=6, folds=3, fold=1, reuse=1, test_cases=6), []
    slices = {float(label.sum()) for step in range(8) for label in data.batch(step).target}
    trained, asked = set(asked), []
    blanks = {data.case("test", n).blank_counts for n in range(data.source.case_count("test"))}
    assert len(slices) > 2 * len(trained)
    assert len(set(asked)) == 2 and not trained & set(asked)
    assert blanks == {4000, 16000, 64000}


def test_breast_ct_gives_every_third_view_and_fdk_of_all(tmp_path):
    geometry = tiny.orbit()
    data = BreastCT(geometry, photons=None, cache_dir=tmp_path)
    full = simulate(data.phantom((data.subjects["val"][0], 0, 4)), geometry, None)
    case = data.case("val", 0)
    torch.testing.assert_close(case.projections, full.projections[::3])
    torch.testing.assert_close(case.label, models.FBP()(full, Projector(geometry)))


def test_a_slab_runs_through_a_breast_that_would_otherwise_end_in_it(tmp_path):
    def tissue_by_slice(slab):
        data = BreastCT(tiny.orbit(32, 3, 4), target="phantom", slab=slab, cache_dir=tmp_path)
        return (data.case("val", 0).label > 0.01).sum((0, 2))

    fitted, cut = tissue_by_slice(False), tissue_by_slice(True)
    assert fitted[-1] < 0.5 * fitted[0] and cut[-1] > 0.8 * cut[0] > 0


def test_tissue_of_interest_patches_are_over_half_tissue():
    model, shares = models.REDCNN(3, 2, 2), {}
    for chosen in (True, False):
        data = BreastCT(tiny.orbit(32, 8, 4), patch=6, batch_size=16, tissue_patches=chosen, phantoms=4)
        batch = data.batch(0, model)
        assert batch.inputs.shape == (16, 3, 6, 6)
        shares[chosen] = (batch.target > 0.01).float().mean((1, 2, 3))
    assert shares[True].median() > 0.5 > shares[False].median()


def test_whole_slices_are_also_drawn_from_the_air_beyond_the_breast():
    volume, rng = torch.zeros(4, 10, 6), np.random.default_rng(0)
    volume[:, :7] = 0.05
    targets = [cut_patch((volume, volume), 1, 1, None, True, rng)[1] for _ in range(300)]
    assert np.mean([not target.any() for target in targets]) == pytest.approx(0.3, abs=0.08)


def test_dose_pairs_differ_mostly_by_noise():
    geometry = tiny.dbt(12, 30, 60, pixel=0.5)
    batch = DosePairs(geometry, photons=30, patch=12, cache=False).batch(0, models.DNGAN(2, 2))
    assert batch.inputs.mean().item() == pytest.approx(batch.target.mean().item(), rel=0.15)
    low, high = (image.diff(n=2).abs().median() for image in (batch.inputs, batch.target))  # blind to the rim's slope
    assert low > 2 * high


def test_the_cache_is_keyed_by_what_made_a_case(tmp_path):
    def label(**options):
        return BreastCT(options.pop("geometry", tiny.orbit()), cache_dir=tmp_path, **options).case("val", 0).label

    first = label()
    torch.testing.assert_close(label(), first)
    assert len(list(tmp_path.glob("*.pt"))) == 1
    for change in ({"photons": 50}, {"target": "phantom"}, {"recipe": "swirled"}, {"geometry": tiny.orbit(views=30)}):
        assert not torch.equal(label(**change), first)
    for path in tmp_path.glob("*.pt"):
        path.write_bytes(path.read_bytes()[:100])
    torch.testing.assert_close(label(), first)


def _share_cache(folder):
    def make():
        with (folder / "made").open("a") as file:
            file.write("x")
        time.sleep(0.3)
        return (torch.arange(5),)

    assert cache.on_disk(folder, "key", make)[0].tolist() == [0, 1, 2, 3, 4]


def test_jobs_that_share_the_cache_make_an_entry_once(tmp_path):
    jobs = [multiprocessing.get_context("fork").Process(target=_share_cache, args=(tmp_path,)) for _ in range(3)]
    for job in jobs:
        job.start()
    for job in jobs:
        job.join()
    assert [job.exitcode for job in jobs] == [0, 0, 0]
    assert (tmp_path / "made").read_text() == "x"


def test_a_folder_of_phantoms_is_split_by_subject_and_keeps_names_quiet(tmp_path, caplog):
    for subject, side in itertools.product(range(4), "LR"):
        (tmp_path / f"Doe{subject}").mkdir(exist_ok=True)
        np.save(tmp_path / f"Doe{subject}" / f"{side}.npy", np.full((10, 6, 2 * subject + 2), 7, np.uint8))
    data = PhantomFolder(
        tiny.dbt(), folder=tmp_path, voxel_mm=(4, 4, 4), axes="xyz", labels={0: "air", 7: "gland"}, reuse=1
    )
    trained = {float(t) for step in range(8) for t in data.batch(step).inputs.thickness_mm}
    held = {data.case(split, 0).thickness_mm for split in ("val", "test")}
    assert trained | held == {8, 16, 24, 32} and not trained & held
    assert data.case("val", 0).label.max() == pytest.approx(0.0798)
    assert "Doe" not in caplog.text


def test_a_folder_of_scans_is_used_as_it_is(tmp_path):
    scans = [simulate(random_breast(tiny.dbt(), n), tiny.dbt(thickness=24 + 4 * (n % 2))) for n in range(4)]
    for number, scan in enumerate(scans):
        write_scan(tmp_path / f"{number}.h5", scan)
    data = ScanFolder(folder=tmp_path)
    assert any(torch.equal(data.batch(0).inputs.projections[0], scans[n].projections) for n in data.subjects["train"])
    torch.testing.assert_close(data.case("test", 0).label, scans[data.subjects["test"][0]].label)
    write_scan(tmp_path / "bare.h5", type(scans[0])(scans[0].projections, scans[0].geometry))
    trainer = Trainer(max_steps=1, accelerator="cpu", logger=False, enable_checkpointing=False)
    with pytest.raises(InputError, match=r"bare\.h5 holds no /label"):
        trainer.fit(ReconstructionModule(built_in_class("unet")(**tiny.SMALL["unet"])), ScanFolder(folder=tmp_path))


def test_thickness_slack_overstates_some_thicknesses_and_changes_nothing_else():
    exact, slack = (DBTVolumes(tiny.dbt(), batch_size=24, thickness_slack_mm=mm).batch(0).inputs for mm in (0, 5))
    excess = slack.thickness_mm - exact.thickness_mm
    assert 0 < excess.max() <= 5 and excess.min() == excess.median() == 0
    assert torch.equal(slack.projections, exact.projections)


def test_a_papers_split_gland_and_calcifications_are_followed():
    geometry = tiny.dbt(40, rows=20, cols=40, pixel=3.0)
    data = DBTVolumes(geometry, split=(20, 5, 9), gland_percent=(14, 26), calcifications="test")
    assert [len(data.subjects[name]) for name in ("train", "val", "test")] == [20, 5, 9]
    assert len(set().union(*data.subjects.values())) == 34
    for name, has in (("val", False), ("test", True)):
        scans = [data.case(name, index) for index in range(3)]
        assert any(lesion.kind == "calcification" for scan in scans for lesion in scan.lesions) == has
    for subject in range(4):
        counts = np.bincount(data.phantom((subject, 0, 4)).tissues(geometry.grid.subdivided((3, 2, 2))).ravel())
        assert 0.11 < counts[2] / (counts[1] + counts[2]) < 0.3
