"""What a scan's views show under one guess at its exposure."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.correction.beam.linearization import Correction
from dbt_lightning.correction.exposure.saturation import Rim, Saturation
from dbt_lightning.correction.exposure.shadow import PIXEL_MM, Shadow, central_views
from dbt_lightning.exposure import Paddle
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.physics.cells import moved
from dbt_lightning.scan import Scan
from dbt_lightning.xray import XRay

_LEAST_SHARE = 0.02  # of a reading, where too high an offset would leave nothing


@dataclass(frozen=True)
class Guess:
    thickness_mm: float
    """At the breast's highest point."""
    support_mm: float
    paddle: Paddle
    xray: XRay | None
    """None if the values are taken for attenuation as they are."""
    offset: float
    """What is left of the detector's offset in the counts."""
    log_blanks: np.ndarray
    """For each view, the logarithm of the true blank over the one with which the line integrals were made."""


def releveled(logarithms: Tensor, blank: Tensor, offset: float, log_blank: float) -> Tensor:
    """Line integrals that were made with this blank, after an offset is taken off and the blank is raised."""
    if offset:
        signal = logarithms.neg().exp_()
        logarithms = -(torch.maximum(signal - offset / blank, _LEAST_SHARE * signal) / (1 - offset / blank)).log_()
    return logarithms + log_blank


class Readings:
    """A small copy of a scan. If any of its pixels are saturated it has all views, and otherwise the central ones.

    A saturated pixel of `scan` holds the line integral at which it saturates.
    """

    def __init__(self, scan: Scan, saturated: np.ndarray | None) -> None:
        geometry = scan.geometry
        self.views = list(range(geometry.views)) if saturated is not None else central_views(geometry.angles_deg)
        small = geometry.select_views(self.views).with_binned_detector(max(int(PIXEL_MM / geometry.pixel_mm[1]), 1))

        def binned(values: Tensor) -> Tensor:
            whole = values.expand(geometry.projection_shape)
            return torch.stack([moved(whole[view].float(), geometry, small) for view in self.views])

        blank = torch.as_tensor(1.0 if scan.blank_counts is None else scan.blank_counts).float()
        is_image = blank.ndim == 3 and blank[0].numel() > 1
        self.blank = binned(blank) if is_image else blank.expand(geometry.views, 1, 1)[self.views]
        self.scan = Scan(
            binned(scan.projections),
            small,
            self.blank,
            valid=None if scan.valid is None else binned(scan.valid) > 0.999,
        )
        self.saturation: Saturation | None = None
        self.rim: Rim | None = None
        if saturated is not None:
            self.saturation = Saturation.of(geometry, saturated)
            self.small_saturation, self.shares = self.saturation.on(small), binned(torch.from_numpy(saturated))
            counts = (self.blank * self.scan.projections.neg().exp())[self.shares > 0.999]
            self.ceilings = (
                (self.blank / (counts.median() if len(counts) else self.blank.max())).log().expand_as(self.shares)
            )

    def under(self, guess: Guess) -> tuple[Shadow, Correction | None]:
        """The views as attenuation, with the correction that this took."""
        scan = replace(
            self.scan,
            geometry=resting(self.scan.geometry, guess.support_mm, guess.thickness_mm),
            projections=self._releveled(self.scan.projections, guess),
            thickness_mm=guess.thickness_mm,
            paddle=guess.paddle,
        )
        if self.saturation:
            scan = self._with_rim(scan, guess)
        correction = Correction.estimate(scan, guess.xray) if guess.xray else None
        return Shadow.of(
            correction(scan) if correction else scan, guess.support_mm + guess.thickness_mm / 2
        ), correction

    def _releveled(self, logarithms: Tensor, guess: Guess) -> Tensor:
        parts = zip(logarithms, self.blank, guess.log_blanks[self.views].tolist(), strict=True)
        return torch.stack([releveled(view, blank, guess.offset, log_blank) for view, blank, log_blank in parts])

    def _with_rim(self, scan: Scan, guess: Guess) -> Scan:
        """The rim depends on the scatter, which depends on the rim. So each guess starts from the last one's rim."""
        ceilings = self._releveled(self.ceilings, guess)

        def filled() -> Scan:
            views = range(len(self.views))
            values = (
                torch.stack([self.rim.logarithms(self.small_saturation, n) for n in views])
                if self.rim
                else 0 * ceilings
            )
            return replace(scan, projections=scan.projections + self.shares * (values - ceilings).clamp(max=0))

        guessed = filled()
        correction = Correction.estimate(guessed, guess.xray) if guess.xray else None
        self.rim = Rim(guessed, self.small_saturation, ceilings, correction)
        return filled()

    def saturated_points(self, shadow: Shadow) -> np.ndarray:
        """(y, x): where the shadow's middle view is not a measurement."""
        if not self.saturation:
            return np.zeros_like(shadow.air)
        middle = Scan(self.shares, self.scan.geometry).select_views([shadow.middle])
        return np.asarray(Shadow.of(middle, shadow.points_mm[0, 0, 0]).upright > 0.02)

    def applied(self, scan: Scan, saturated: np.ndarray | None, guess: Guess) -> Scan:
        """The whole scan under the last guess. Its projections are changed in place."""
        blank = scan.blank_counts
        for index, (view, log_blank) in enumerate(zip(scan.projections, guess.log_blanks.tolist(), strict=True)):
            if guess.offset or log_blank:
                air = torch.as_tensor(blank).expand(scan.projections.shape)[index] if guess.offset else view
                view.copy_(releveled(view, air, guess.offset, log_blank))
            if self.rim and self.saturation and saturated is not None:
                values = moved(self.rim.logarithms(self.saturation, index), self.saturation.geometry, scan.geometry)
                view.copy_(view.minimum(values).where(torch.from_numpy(saturated[index]), view))
            if scan.valid is not None:
                view.mul_(scan.valid[index])
        if blank is None or not (guess.offset or guess.log_blanks.any()):
            return scan
        if not np.ptp(guess.log_blanks):
            return replace(scan, blank_counts=(blank - guess.offset) * math.exp(guess.log_blanks[0]))
        gains = torch.from_numpy(np.exp(guess.log_blanks)).float().view(-1, 1, 1)
        return replace(scan, blank_counts=(blank - guess.offset) * gains)


def resting(geometry: Geometry, support_mm: float, depth_mm: float) -> Geometry:
    """With a volume of this depth on a support of this height."""
    grid = geometry.grid
    shape = (max(math.ceil(depth_mm / grid.voxel_mm[0] - 1e-6), 1), *grid.shape[1:])
    return geometry.with_grid(Grid.from_corner(shape, grid.voxel_mm, (support_mm, *grid.low_mm[1:])))
