"""A DataModule from its parts, a user's own parts, and the keys that their cases are cached under."""

import pickle
from dataclasses import dataclass, fields, replace

import numpy as np
import pytest
import torch

from dbt_lightning.errors import InputError
from dbt_lightning.scan import Detector
from dbt_lightning.simulation.slab import Slab
from dbt_lightning.training import (
    DBTVolumes,
    ManyScanners,
    PhantomFolder,
    RandomBreasts,
    Sampler,
    ScanData,
    Scene,
    SimulatedScans,
    Simulation,
)
from dbt_lightning.xray import XRay
from tests import tiny


def slab(per_mm):
    return Slab([16, 20, 40], [20, 0, 0], per_mm, False)


@dataclass(frozen=True, kw_only=True)
class Slabs(Scene):
    per_mm: float

    def phantom(self, geometry, draw):
        return slab(self.per_mm)


class OwnSlabs(SimulatedScans):
    def __init__(self, geometry, per_mm, **keys):
        super().__init__(geometry, **keys)
        self.per_mm = per_mm

    def phantom(self, seed):
        return slab(self.per_mm)

    def vary(self, rng):
        return self.geometry.select_views(slice(3))


def test_a_preset_is_its_source_and_its_sampler():
    source = Simulation(geometry=tiny.dbt(), scene=RandomBreasts(recipe="swirled"), photons=300)
    composed = ScanData(source, Sampler(batch_size=3, band_rows=4))
    named = pickle.loads(pickle.dumps(DBTVolumes(tiny.dbt(), recipe="swirled", photons=300, batch_size=3, band_rows=4)))
    assert torch.equal(composed.batch(5).inputs.projections, named.batch(5).inputs.projections)
    assert composed.batch(5).inputs.projections.shape[::2] == (3, 4)


@pytest.mark.parametrize(
    "make",
    [
        lambda per_mm, **keys: OwnSlabs(tiny.dbt(), per_mm, **keys),
        lambda per_mm, **keys: ScanData(Simulation(geometry=tiny.dbt(), scene=Slabs(per_mm=per_mm), **keys)),
    ],
)
def test_a_users_own_settings_are_part_of_the_cache_key(make, tmp_path):
    for per_mm in (0.04, 0.07, 0.04):
        assert make(per_mm, cache=True, cache_dir=tmp_path).case("val", 0).label.max() == pytest.approx(per_mm)
    assert len(list(tmp_path.glob("*.pt"))) == 2


def test_a_subclass_of_any_preset_scans_its_own_objects():
    class Plates(ManyScanners):
        def phantom(self, seed):
            return slab(0.07)

        def vary(self, rng):
            return self.geometry.select_views(slice(3))

    batch = Plates(tiny.dbt()).batch(0)
    assert batch.inputs.geometry.views == 3 and batch.target.max() == pytest.approx(0.07)


def test_every_field_that_changes_a_case_changes_the_key():
    changes = {
        "geometry": tiny.dbt(rows=9), "scene": RandomBreasts(tissues="ct"), "photons": 7, "xray": XRay.named("w_al"),
        "detector": Detector(readout_photons=2), "xray_errors": 2, "specks_per_cm3": 1, "calcifications": "test",
        "lesions": "realistic",
    }  # fmt: skip
    source = Simulation(geometry=tiny.dbt())
    assert {field.name for field in fields(source) if field.compare} | {"scene"} == {*changes, "folder"}
    assert len({source.key, *(replace(source, **{name: value}).key for name, value in changes.items())}) == 10
    assert replace(source, val_cases=9, cache_gb=1).cases_key(2) == source.cases_key(2)


def test_a_phantom_file_is_known_by_its_content(tmp_path):
    def key():
        return PhantomFolder(tiny.dbt(), folder=tmp_path, voxel_mm=(4, 4, 4)).source.key

    for name in "abc":
        np.save(tmp_path / name, np.ones((4, 4, 4), np.uint8))
    first = key()
    (tmp_path / "a.npy").touch()
    assert key() == first
    np.save(tmp_path / "a", np.full((4, 4, 4), 2, np.uint8))
    assert key() != first


def test_what_would_have_no_effect_is_refused():
    with pytest.raises(InputError, match="no key batch_sise"):
        DBTVolumes(tiny.dbt(), batch_sise=3)
    with pytest.raises(InputError, match="subclass of Simulation"):
        type("Mine", (DBTVolumes,), {"clean": lambda self, draw: None})
