"""A trial's observers and intervals, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats

from dbt_lightning.analysis.measures import speck_search
from dbt_lightning.analysis.trial import reading, statistics

COVARIANCE = 0.6 ** np.abs(np.arange(5)[:, None] - np.arange(5))
SIGNAL = np.array([1.0, 0.2, -0.4, 0.3, 0.0])
TRUE_AUC = stats.norm.cdf(np.sqrt(SIGNAL @ np.linalg.solve(COVARIANCE, SIGNAL) / 2))


def trial(rng, breasts, sites=5):
    """Half of the variance is anatomy that both scans of a site share, and some of that is the whole breast's."""
    owners = np.repeat(np.arange(breasts), sites)

    def noise(count, share):
        return rng.multivariate_normal(np.zeros(5), share * COVARIANCE, count)

    anatomy = noise(breasts, 0.2)[owners] + noise(len(owners), 0.3)
    absent, present = (anatomy + noise(len(owners), 0.5) + lesion for lesion in (0, SIGNAL))
    scores = statistics.hotelling_scores(absent, present, owners, np.ones(len(owners)))
    return statistics.estimate(statistics.auc(scores, owners, statistics.resamples(breasts)), breasts)


def test_the_observer_reaches_the_ideal_auc():
    assert trial(np.random.default_rng(0), 100, 60).value == pytest.approx(TRUE_AUC, abs=0.012)


def test_the_intervals_cover_the_true_auc_about_95_times_in_100():
    rng = np.random.default_rng(1)
    found = [trial(rng, 30) for _ in range(200)]
    assert 0.91 <= np.mean([each.low < TRUE_AUC < each.high for each in found]) <= 0.99


def test_the_auc_is_mann_and_whitneys_with_ties():
    scores = np.random.default_rng(0).integers(6, size=(2, 40)) + np.array([[0], [1]])
    found = statistics.auc(scores, np.arange(40) % 4, statistics.resamples(4))[0]
    assert found == pytest.approx(stats.mannwhitneyu(scores[1], scores[0]).statistic / 40**2)


def test_the_breasts_that_would_settle_a_difference_follow_the_usual_formula():
    draws = np.r_[0.02, np.random.default_rng(0).normal(0.02, 0.02, 5000)]
    wanted = 50 * ((stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) * 0.02 / 0.02) ** 2
    assert statistics.breasts_to_settle(statistics.estimate(draws, 50, is_share=False), 50) == pytest.approx(
        wanted, rel=0.06
    )


def test_several_slices_give_the_matched_filters_detectability_in_white_noise():
    z, y, x = np.ogrid[-4:5, -10:11, -10:11]
    signal, rng = 0.25 * np.exp(-(z**2) / 2 - (y**2 + x**2) / 18), np.random.default_rng(0)
    layout, at = reading.Layout((1.0, 1.0, 1.0), None, None), np.array([4.0, 10, 10])

    def responses(image):
        return reading.channels(torch.from_numpy(image), layout, at, 9.0, 4, 1.0)

    absent = np.array([responses(rng.standard_normal(signal.shape)) for _ in range(1500)])
    shift = responses(signal)
    assert np.sqrt(shift @ np.linalg.solve(np.cov(absent.T), shift)) == pytest.approx(np.linalg.norm(signal), rel=0.06)


def test_false_marks_in_a_band_are_scaled_to_whole_breasts():
    found, false = [np.arange(10.0) + 0.5] * 2, [np.array([9.0, 7, 3, 1]), np.array([8.0, 5, 2, 0])]
    search = statistics.Search.of(found, false, np.array([0.25, 0.25]))
    # At 4 a breast, two false marks may pass in these quarters, so the specks must outscore the third, which is 7.
    assert search.sensitivity(4, np.ones((1, 2))) == [0.3] and search.threshold(4) == 7


def test_the_reader_marks_each_spot_once_and_ignores_a_slope():
    image = torch.linspace(0, 1, 60).expand(12, 40, 60).clone()
    image[5, 10, 20] += 1
    image[6, 10, 20] += 0.8
    image[2, 30, 45] += 0.5
    response = speck_search.spot_response(image, (1, 0.1, 0.1))
    scores, places = speck_search.marks(response, torch.ones_like(image, dtype=torch.bool), (1, 0.1, 0.1), 3)
    assert places[:2].tolist() == [[5, 10, 20], [2, 30, 45]] and scores[2] < 0.2 * scores[1]
    assert speck_search.speck_scores(response, (1, 0.1, 0.1), np.array([[6.4, 11, 19]])) == scores[0]
