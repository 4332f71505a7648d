"""A trial's observers and intervals, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats

from dbt_lightning.analysis.measures import speck_search
from dbt_lightning.analysis.measures.hotelling import Observer
from dbt_lightning.analysis.measures.shares import Share, resamples
from dbt_lightning.studies.trial import reading

COVARIANCE = 0.6 ** np.abs(np.arange(5)[:, None] - np.arange(5))
SIGNAL = np.array([1.0, 0.2, -0.4, 0.3, 0.0])
TRUE_AUC = stats.norm.cdf(np.sqrt(SIGNAL @ np.linalg.solve(COVARIANCE, SIGNAL) / 2))


def trial(rng, breasts, sites=5, contrast=1):
    """Half of the variance is anatomy that both scans of a site share, and some of that is the whole breast's."""
    owners = np.repeat(np.arange(breasts), sites)

    def noise(count, share):
        return rng.multivariate_normal(np.zeros(5), share * COVARIANCE, count)

    anatomy = noise(breasts, 0.2)[owners] + noise(len(owners), 0.3)
    absent, present = (anatomy + noise(len(owners), 0.5) + lesion for lesion in (0, contrast * SIGNAL))
    return Observer(np.r_[absent, present], np.repeat([False, True], len(owners)), np.tile(owners, 2)).auc()


def found_share(is_found):
    """From (breast, speck)."""
    breasts, specks = is_found.shape
    return Share(resamples(breasts) @ is_found.mean(1) / breasts, np.repeat(np.arange(breasts), specks))


def coverage(intervals, truth, lowest=0):
    assert all(lowest <= each.low <= each.mean <= each.high <= 1 and each.low < each.high for each in intervals)
    return np.mean([each.low <= truth <= each.high for each in intervals])


def test_the_observer_reaches_the_ideal_auc():
    assert trial(np.random.default_rng(0), 100, 60).value == pytest.approx(TRUE_AUC, abs=0.012)


def test_the_intervals_cover_the_true_auc_about_95_times_in_100():
    rng = np.random.default_rng(1)
    assert 0.91 <= coverage([trial(rng, 30).interval() for _ in range(200)], TRUE_AUC) <= 0.99


@pytest.mark.parametrize("breasts", [2, 4, 12])
def test_the_intervals_hold_for_an_auc_near_1_with_few_breasts(breasts):
    """The truth is the mean AUC of an observer that is trained on so few."""
    rng = np.random.default_rng(breasts)
    found = [trial(rng, breasts, 3, contrast=3).interval() for _ in range(100)]
    assert coverage(found, np.mean([each.mean for each in found])) >= 0.92


@pytest.mark.parametrize("breasts", [2, 4, 12])
@pytest.mark.parametrize("level", [-3, 0, 1.3, 2.3])
def test_the_intervals_hold_for_any_sensitivity_and_for_a_difference(breasts, level):
    """Half of the variance of a speck's score is its breast's. A second arm's scores are lower, and noisier."""
    rng = np.random.default_rng(breasts)
    scores = level + 0.5**0.5 * (rng.normal(size=(200, breasts, 1)) + rng.normal(size=(200, breasts, 20)))
    arms = scores > 0, scores - 0.2 + 0.3 * rng.normal(size=scores.shape) > 0
    truths = stats.norm.cdf([level, (level - 0.2) / np.hypot(1, 0.3)])
    pairs = [tuple(map(found_share, pair)) for pair in zip(*arms, strict=True)]
    assert coverage([first.interval() for first, _ in pairs], truths[0]) >= 0.9
    assert coverage([first.less(second) for first, second in pairs], truths[0] - truths[1], -1) >= 0.9


def test_finding_every_speck_of_few_breasts_proves_little():
    """The specks of one breast may stand or fall together, so the interval is Wilson's for one trial a breast."""
    every, none = found_share(np.ones((2, 10))), found_share(np.zeros((2, 10)))
    wanted = stats.binomtest(2, 2).proportion_ci(method="wilson")
    assert every.interval()[:3] == pytest.approx((1, *wanted))
    assert none.interval()[:3] == pytest.approx((0, 0, 1 - wanted.low))
    assert every.less(none).low < 0 and every.breasts_to_settle(none) > 2 and every.breasts_to_settle(every) is None


def test_the_auc_is_mann_and_whitneys_with_ties():
    scores = np.random.default_rng(0).integers(6, size=(2, 40)) + np.array([[0], [1]])
    observer = Observer(scores.reshape(-1, 1) * 1.0, np.repeat([False, True], 40), np.arange(80) % 4)
    observer.scores = scores.ravel()
    assert observer.auc().value == pytest.approx(stats.mannwhitneyu(scores[1], scores[0]).statistic / 40**2)


def test_the_breasts_that_would_settle_a_difference_follow_the_usual_formula():
    draws = np.r_[0.02, np.random.default_rng(0).normal(0.02, 0.02, 5000)]
    wanted = 50 * ((stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) * 0.02 / 0.02) ** 2
    first, second = (Share(0.5 + values, np.arange(500) % 50) for values in (draws, 0 * draws))
    assert first.breasts_to_settle(second) == pytest.approx(wanted, rel=0.06)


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
    search = speck_search.Search(found, false, np.array([0.25, 0.25]))
    # At 4 a breast, two false marks may pass in these quarters, so the specks must outscore the third, which is 7.
    assert search.sensitivity(4).value == 0.3 and search.threshold(4) == 7


def test_the_reader_marks_each_spot_once_and_ignores_a_slope():
    image = torch.linspace(0, 1, 60).expand(12, 40, 60).clone()
    image[5, 10, 20] += 1
    image[6, 10, 20] += 0.8
    image[2, 30, 45] += 0.5
    response = speck_search.spot_response(image, (1, 0.1, 0.1))
    scores, places = speck_search.marks(response, torch.ones_like(image, dtype=torch.bool), (1, 0.1, 0.1), 3)
    assert places[:2].tolist() == [[5, 10, 20], [2, 30, 45]] and scores[2] < 0.2 * scores[1]
    assert speck_search.speck_scores(response, (1, 0.1, 0.1), np.array([[6.4, 11, 19]])) == scores[0]
