"""How strongly the views speak for a displacement: the score and the Fisher information of a Gaussian model.

The breast is modelled as independent layers of texture between the plates. At the frequency k along x, the views v and
w then have the covariance S sinc(k T (t_v - t_w) / 2) + N δ_vw, for the depth T and the rays' slopes t, so no volume
has to be reconstructed. The texture's power S and the rest, N, are measured in rings of frequency.
"""

from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from dbt_lightning.correction.motion.midplane import Midplane

_HIGHEST = 0.38  # cycles a sample, beyond which interpolation is too poor
_RING_RATIO = 1.25
_UNEXPLAINED = 0.02  # an eigenvalue below this belongs to a pattern over the views that no still texture has
_LEAST_REST = 0.01  # N / S. The model is never better than this, since it ignores the cone and the taper
_MOST_WEIGHT, _MOST_NOISE = 2.0, 2.0  # relative to a usual cell's
_BLUR_MM = np.array([1.5, 6.0])


class Evidence(NamedTuple):
    """For a displacement along y or along x."""

    score: np.ndarray
    """(view, cell y, cell x): the gradient of the log-likelihood, in 1/mm."""
    information: np.ndarray
    """(view, view): the Fisher information of a cell of weight 1, in 1/mm²."""
    weight: np.ndarray
    """(cell y, cell x)"""


class Likelihood:
    """It uses the detail down to a wavelength of `shortest_mm`. Spectra are (frequency in x, view, frequency in y)."""

    def __init__(self, plane: Midplane, shortest_mm: float = 1e-3) -> None:
        self.plane = plane
        self.size = tuple(scipy.fft.next_fast_len(count, real=True) for count in plane.shape)
        along_y, along_x = torch.fft.rfftfreq(self.size[0]), torch.fft.fftfreq(self.size[1])
        highest = np.minimum(_HIGHEST, plane.sample_mm / shortest_mm)
        self.rows, self.cols = int((along_y < highest[0]).sum()), along_x.abs() < highest[1]
        ky = 2 * torch.pi * along_y[: self.rows] / plane.sample_mm[0]
        kx = 2 * torch.pi * along_x[self.cols, None] / plane.sample_mm[1]
        self.frequencies = torch.stack(torch.broadcast_tensors(ky, kx))
        lowest = 6 * np.pi / (plane.sample_mm * plane.shape).min()
        self.rings = ((torch.hypot(ky, kx) / lowest).clamp(min=1).log() / np.log(_RING_RATIO)).long()
        apart = torch.from_numpy(plane.parallax[:, None] - plane.parallax) * plane.depth_mm
        values, vectors = torch.linalg.eigh(torch.sinc(kx[..., None] * apart / (2 * np.pi)))
        self.eigenvalues, self.eigenvectors = values.clamp(min=0).float()[..., None], vectors.float()

    def __call__(self, field_mm: np.ndarray) -> list[Evidence]:
        """Along y and x, for the views with this displacement (y or x, view, cell y, cell x) undone."""
        detail, power = self.plane.views(field_mm)
        spectra = torch.fft.rfft2(detail.mT, self.size[::-1], norm="ortho")[:, self.cols, : self.rows]
        spectra = _times(self.eigenvectors.mT, spectra.transpose(0, 1))
        texture, rest = self._powers(spectra.real.square() + spectra.imag.square())
        variance = texture * self.eigenvalues + rest
        residual = self._image(_times(self.eigenvectors, spectra / variance))
        still = _times(self.eigenvectors, spectra * (1 - rest / variance))
        # Where the noise is far above the usual, as behind an implant, it would pass for telling detail.
        noise = self._blurred(self.plane.on_cells(residual.square().sum(0))) / self._blurred(power).clip(1e-9)
        noise /= _MOST_NOISE * np.median(noise[power >= np.median(power[power > 0])]) + 1e-30 if power.any() else 1
        expected = (variance - rest).square() / variance
        cell_share, found = self.plane.block.prod() / np.prod(self.size), []
        for axis, frequencies in enumerate(self.frequencies[:, :, None]):
            # The powers are means over the whole plane, of which the breast fills only a part.
            score = -self.plane.on_cells(self._image(still * (1j * frequencies)) * residual) * power.sum() * cell_share
            gains = self._gains(variance, 1 + axis) * frequencies.abs()
            telling = self.plane.on_cells(self._image(still * gains).square().sum(0))
            # Texture that runs along an axis tells less about motion along it than the model's, which has no direction.
            share = float((still.abs() * gains).square().sum() / (expected * gains.square()).sum().clamp(min=1e-30))
            share = float(np.clip(share, 0.1, 2))
            weight = 0.9 * telling * power.sum() / max(telling.sum(), 1e-30) + 0.1 * power
            # A long edge is one witness, however strong it is.
            trust = 1 / (self._blurred(weight) / _MOST_WEIGHT).clip(1) / noise.clip(1) ** 3
            information = self._information(variance, frequencies) * cell_share * share
            found.append(Evidence(score * trust, information, weight * trust))
        return found

    def _blurred(self, cells: np.ndarray) -> np.ndarray:
        return np.asarray(scipy.ndimage.gaussian_filter(cells, _BLUR_MM / self.plane.cell_mm))

    def _powers(self, power: Tensor) -> tuple[Tensor, Tensor]:
        """S and N at each frequency."""

        def ring_sums(values: Tensor) -> Tensor:
            return torch.bincount(self.rings.flatten(), values.sum(1).expand_as(self.rings).flatten())

        excess, unexplained = self.eigenvalues - 1, (self.eigenvalues < _UNEXPLAINED).float()
        texture = (ring_sums(power * excess) / ring_sums(excess.square()).clamp(min=1e-6)).clamp(min=0)
        weights = unexplained + 1e-6  # a ring with no such pattern takes all of its power
        rest = torch.maximum(ring_sums(power * weights) / ring_sums(weights).clamp(min=1e-9), _LEAST_REST * texture)
        return texture[self.rings][:, None], rest.clamp(min=1e-15)[self.rings][:, None]

    def _information(self, variance: Tensor, frequencies: Tensor) -> np.ndarray:
        """The sum of k² (C⁻¹ ∘ C - 1) over all frequencies, for the covariance C."""
        vectors, squares, variance = self.eigenvectors.double(), frequencies.double().square(), variance.double()
        pairs = (vectors[:, :, None] * vectors[:, None]).flatten(1, 2)
        ratios = (variance * squares) @ (1 / variance).mT - squares.sum(2, keepdim=True)
        return 2 * ((pairs @ ratios) * pairs).sum((0, 2)).view(vectors.shape[1:]).numpy()

    def _gains(self, variance: Tensor, degree: int) -> Tensor:
        """A filter for the detail that would show the slowest motion, a polynomial of this degree."""
        course = torch.from_numpy(self.plane.parallax / np.ptp(self.plane.parallax)).float() ** degree
        mixing = ((self.eigenvectors.mT * (course - course.mean())) @ self.eigenvectors).square()
        information = ((mixing @ variance) / variance - mixing.sum(2, keepdim=True)).sum(1, keepdim=True)
        return (information.clamp(min=0) / variance.sum(1, keepdim=True)).sqrt()

    def _image(self, spectra: Tensor) -> Tensor:
        full = spectra.new_zeros(spectra.shape[1], self.size[1], self.size[0] // 2 + 1)
        full[:, self.cols, : self.rows] = spectra.transpose(0, 1)
        rows, cols = self.plane.shape
        return torch.fft.irfft2(full, self.size[::-1], norm="ortho").mT[:, :rows, :cols]


def _times(matrices: Tensor, spectra: Tensor) -> Tensor:
    """The product of real matrices and complex ones."""
    return torch.view_as_complex((matrices @ torch.view_as_real(spectra).flatten(2)).unflatten(2, (-1, 2)))
