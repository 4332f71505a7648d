import numpy as np
import pytest
import torch
from scipy import stats

from dbt_lightning.analysis.comparison.results import Comparison, Row
from dbt_lightning.analysis.measures.catalog import MEASURES
from dbt_lightning.analysis.measures.shares import Share, resamples
from dbt_lightning.analysis.measures.statistics import paired_test
from dbt_lightning.analysis.report.crops import square
from dbt_lightning.analysis.report.verdicts import verdict


def test_a_verdict_names_the_higher_first_and_heeds_the_correction():
    low, high = np.array([20.0, 22, 24, 26]), np.array([21.0, 22.5, 25.5, 27])
    limits = stats.ttest_rel(high, low).confidence_interval()
    said = verdict(MEASURES["psnr_db"], "a", "b", paired_test(low, high))
    assert said == verdict(MEASURES["psnr_db"], "b", "a", paired_test(high, low))
    assert "b is higher than a by 1.00 dB (95% interval {:.2f} to {:.2f}). That is significant".format(*limits) in said
    assert "not significant (corrected" in verdict(MEASURES["psnr_db"], "a", "b", paired_test(low, high, 6))


def test_a_trials_test_is_close_to_students_on_its_breasts():
    found = np.random.default_rng(0).random((2, 40, 20)) < np.array([0.55, 0.5])[:, None, None]
    first, second = (Share(resamples(40) @ arm.mean(1) / 40, np.arange(800) // 20) for arm in found)
    assert first.paired_test(second, 3).t == pytest.approx(stats.ttest_rel(*found.mean(2)).statistic, rel=0.1)


def test_an_interval_stays_within_what_its_measure_can_be():
    rows = [Row(str(n), str(n), "a", {"ssim": value, "mse": 1 - value}) for n, value in enumerate((0.9, 0.99))]
    comparison = Comparison({"a": ""}, rows=rows)
    assert comparison.interval("ssim", "a").high == 1 and comparison.interval("mse", "a").low == 0


def test_a_crop_is_centred_and_has_the_side_that_its_scale_bar_assumes():
    y, x = torch.meshgrid(0.3 * torch.arange(50.0), 0.1 * torch.arange(200.0), indexing="ij")
    for ramp, middle in ((y, 0.3 * 20.4), (x, 0.1 * 90.3)):
        crop = square(ramp, (0.3, 0.1), (20.4, 90.3), 6.0, 5)
        assert (crop.mean(), np.ptp(crop)) == pytest.approx((middle, 6.0 * 4 / 5), abs=0.01)
