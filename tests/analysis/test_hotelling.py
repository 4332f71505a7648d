import numpy as np
import pytest
from scipy import ndimage, stats

from dbt_lightning.analysis.measures.hotelling import channel_responses, detectability
from dbt_lightning.geometry import Grid

GRID, RADIUS_MM = Grid((1, 40, 40), (1, 0.5, 0.5)), 2.5
SIGNAL = np.exp(-(GRID.axis_mm(1)[:, None] ** 2 + GRID.axis_mm(2) ** 2) / (2 * 1.5**2))


def observed(signal, noise, subjects):
    present = np.arange(len(noise)) % 2 == 0
    images = noise + present[:, None, None] * signal
    responses = np.array([channel_responses(image[None], GRID, (0, 0, 0), RADIUS_MM) for image in images])
    return detectability(responses, present, np.arange(len(noise)) // 2 % subjects)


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
    assert found.auc == pytest.approx(wanted, abs=0.02)
    assert found.low < found.auc < found.high < found.low + 0.06


def test_the_interval_mostly_holds_the_true_area(monkeypatch):
    monkeypatch.setattr("dbt_lightning.analysis.measures.hotelling._RESAMPLES", 100)
    rng, present, subjects = np.random.default_rng(0), np.arange(480) % 2 == 0, np.arange(480) // 40
    found = [
        detectability(rng.standard_normal((480, 2)) + np.outer(present, (1, 0)), present, subjects) for _ in range(30)
    ]
    assert np.mean([each.low < stats.norm.cdf(0.5**0.5) < each.high for each in found]) >= 0.8


def test_too_few_regions_give_no_area():
    assert "too few" in observed(SIGNAL, np.random.default_rng(0).standard_normal((8, 40, 40)), 2).auc.reason
