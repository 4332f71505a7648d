"""The two parts of a scan have independent noise, also behind a scintillator and in a detector's own units."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from dbt_lightning import Scan
from dbt_lightning.correction.field.splitting import split
from dbt_lightning.detector import Detector
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Scanner
from dbt_lightning.models.noise import with_measured_noise
from dbt_lightning.simulation.detection import detect

GEOMETRY = Scanner(views=9, detector_shape=(64, 256), pixel_mm=(0.1, 0.1)).build(20)
CLEAN = Scan(2.0 * (torch.arange(256) > 127).expand(9, 64, 256), GEOMETRY)


def correlation(a, b):
    return float(np.corrcoef(a.flatten(), b.flatten())[0, 1])


@pytest.mark.parametrize("blur", [0.0, 0.6])
@pytest.mark.parametrize("is_told", [True, False])
def test_the_parts_of_the_dose_are_independent(blur, is_told):
    scan = detect(CLEAN, 3000, Detector(blur_sigma_pixels=blur), np.random.default_rng(0))
    if not is_told:
        scan = with_measured_noise(replace(scan, blank_counts=12 * 3000.0, detector=Detector()))
        assert scan.blank_counts == pytest.approx(3000, rel=0.15)
    given, held = ((part.projections - CLEAN.projections)[..., 140:] for part in split(scan, "dose_split", 0))
    assert abs(correlation(given, held)) < 0.04
    assert abs(correlation(given[..., 1:], held[..., :-1])) < 0.04
    assert given.var() / (scan.projections[..., 140:].var()) == pytest.approx(1 / 0.7, rel=0.05)


def test_every_inner_view_is_held_out_once():
    angles = [split(CLEAN, "view_split", variant).held_out.geometry.source_mm[:, 2] for variant in range(4)]
    np.testing.assert_array_equal(np.sort(np.concatenate(angles)), GEOMETRY.source_mm[1:-1, 2])
    assert split(CLEAN, "view_split", 0).given.geometry.arc_deg == pytest.approx(40)


def test_a_scan_of_unknown_noise_is_refused():
    with pytest.raises(InputError, match="blank="):
        split(CLEAN, "dose_split", 0)
