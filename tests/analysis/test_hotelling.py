import numpy as np
import pytest
from scipy import ndimage, stats

from dbt_lightning.analysis.measures.hotelling import Observer, channel_responses
from dbt_lightning.geometry import Grid

GRID, RADIUS_MM = Grid((1, 40, 40), (1, 0.5, 0.5)), 2.5
SIGNAL = np.exp(-(GRID.axis_mm(1)[:, None] ** 2 + GRID.axis_mm(2) ** 2) / (2 * 1.5**2))


def observed(signal, noise, subjects):
    present = np.arange(len(noise)) % 2 == 0
    images = noise + present[:, None, None] * signal
    responses = channel_responses(images, GRID.axis_mm(1), GRID.axis_mm(2), 2 * RADIUS_MM, 6, square_mm=7)
    return Observer(responses, present, np.arange(len(noise)) // 2 % subjects).auc().interval()


@pytest.mark.parametrize(("snr", "blur"), [(1, 0), (2, 0), (1.5, 2)])
def test_it_matches_the_ideal_observer_for_a_known_signal_in_gaussian_noise(snr, blur):
    """AUC = Φ(SNR / √2), with SNR² = Σ |S|² / (N W) for a stationary noise of spectrum W."""
    rng = np.random.default_rng(0)
    noise, power = rng.standard_normal((4000, 40, 40)), 1
    if blur:
        noise += 10 * ndimage.gaussian_filter(rng.standard_normal(noise.shape), (0, blur, blur), mode="wrap")
        power = 1 + (10 * ndimage.fourier_gaussian(np.ones((40, 40)), blur)) ** 2
    unit = np.sqrt((np.abs(np.fft.fft2(SIGNAL)) ** 2 / power).mean())
    found, wanted = observed(SIGNAL * snr / unit, noise, 20), stats.norm.cdf(snr / np.sqrt(2))
    assert found.mean == pytest.approx(wanted, abs=0.02)
    assert found.low < found.mean < found.high < found.low + 0.06


def test_the_interval_mostly_holds_the_true_area():
    rng, present, subjects = np.random.default_rng(0), np.arange(480) % 2 == 0, np.arange(480) // 40
    responses = rng.standard_normal((30, 480, 2)) + np.outer(present, (1, 0))
    found = [Observer(each, present, subjects).auc().interval() for each in responses]
    assert np.mean([each.low < stats.norm.cdf(0.5**0.5) < each.high for each in found]) >= 0.8


def test_with_no_other_breast_to_train_on_or_with_nan_there_is_no_area():
    noise = np.random.default_rng(0).standard_normal((8, 40, 40))
    assert "too few" in observed(SIGNAL, noise, 1).mean.reason
    noise[0, 20, 20] = np.nan
    assert np.isnan(observed(SIGNAL, noise, 2).mean)
