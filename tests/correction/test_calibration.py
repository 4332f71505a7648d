from dataclasses import replace

import pytest

from dbt_lightning import inspect
from dbt_lightning.correction import correct
from dbt_lightning.correction.beam.calibration import calibrate_beam
from dbt_lightning.errors import InputError
from dbt_lightning.io import read_scan, write_scan
from dbt_lightning.physics.beam import per_mm
from dbt_lightning.physics.materials import breast_mixture
from dbt_lightning.simulation import random_breast, simulate
from dbt_lightning.xray import XRay
from tests.beams import Slab, scanner

TRUE = XRay.named("w_rh", kvp=31, filter_mm=0.065)
SIZES = (20, 40, 60)


@pytest.fixture(scope="module")
def slabs():
    mu = float(per_mm(breast_mixture(0.5), 20.0))
    return [replace(simulate(Slab(mu, mm), scanner().build(mm), xray=TRUE), xray=None) for mm in SIZES]


@pytest.mark.parametrize("nominal", [None, XRay.named("w_rh", kvp=28)])
def test_slabs_stand_in_for_a_wrong_or_unknown_spectrum(slabs, nominal):
    geometry = scanner().build(50)
    breast = random_breast(geometry, 2)
    ideal, recorded = (simulate(breast, geometry, None, xray=each).projections for each in (XRay(), TRUE))
    scan = replace(simulate(breast, geometry, None), projections=recorded)

    def error(xray):
        return (correct(scan, xray).projections - ideal).norm() / ideal.norm()

    assert error(XRay.named("w_rh", kvp=28)) > 0.04
    assert error(calibrate_beam(slabs, SIZES, "slab", "half_gland", nominal).xray) < 0.012


@pytest.mark.parametrize(
    ("sizes", "material", "said"),
    [((60, 40, 20), "half_gland", "scans' order"), ((20, 40), "pmma", "one for each"), (SIZES, "pma", "'pmma'")],
)
def test_a_wrong_description_of_the_slabs_is_refused(slabs, sizes, material, said):
    with pytest.raises(InputError, match=said):
        calibrate_beam(slabs, sizes, "slab", material)


def test_a_measured_acrylic_disc_is_explained(shared_data):
    scan = read_scan(shared_data / "htc2022" / "htc2022_solid_disc_full.mat").select_views(range(0, 720, 12))
    found = calibrate_beam([scan], [70], "disc", "pmma")
    per_mm_measured = found.measured / found.paths_mm
    assert per_mm_measured[0] > 1.15 * per_mm_measured[-1]
    one_energy = found.paths_mm * (found.paths_mm @ found.measured) / (found.paths_mm @ found.paths_mm)
    assert found.misfit(found.fitted) < min(0.015, found.misfit(one_energy) / 2)  # the rest is the detector's glare
    with pytest.raises(InputError, match="diameter_mm"):
        calibrate_beam([scan], [35], "disc", "pmma")


def test_the_command_writes_a_beam_that_other_commands_take(dbt, slabs):
    for scan, size in zip(slabs, SIZES, strict=True):
        write_scan(f"{size}.h5", scan)
    keys = ("calibrate", "scan=[20.h5,40.h5,60.h5]", "material=half_gland", "xray=w_rh", "xray.kvp=28")
    assert "slab_mm" in dbt(*keys, ok=False).err
    dbt(*keys, "slab_mm=[20,40,60]")
    assert "overwrite" in dbt(*keys, "slab_mm=[20,40,60]", ok=False).err
    found, wanted = inspect("40.h5", xray="beam.yaml").scan, correct(slabs[1], TRUE)
    assert (found.projections - wanted.projections).norm() < 0.01 * wanted.projections.norm()
