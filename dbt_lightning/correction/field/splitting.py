"""Splitting one scan into two whose noise is independent, so that one part can judge what is made of the other."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.field.residual import rays_within
from dbt_lightning.errors import InputError
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.detection import filter_views, readout_variance, transfer_function

SplitName = Literal["view_split", "dose_split"]

VARIANTS = 4
"""Each view is held out in one of so many variants of `view_split`."""
_GIVEN_DOSE = 0.7  # nearer to 1, the input is more like a whole scan, and the target is noisier


class Split(NamedTuple):
    given: Scan
    held_out: Scan

    def squared_error(self, volume: Tensor, projector: Projector) -> tuple[Tensor, Tensor]:
        """The sums of the squared residual of a volume, and of the squared data, over the held-out rays.

        Rays that are invalid, or that meet tissue outside the volume, are left out.
        """
        data = self.held_out.projections
        residual = projector.for_geometry(self.held_out.geometry)(volume.to(data)) - data
        masks = [rays_within(scan) for scan in self.held_out.singles()]
        everywhere = torch.ones(data.shape[-3:], dtype=torch.bool, device=data.device)
        used = torch.stack([everywhere if mask is None else mask for mask in masks]).view(data.shape)
        return residual.where(used, 0).square().sum(), data.where(used, 0).square().sum()


def split(scan: Scan, name: SplitName, variant: int) -> Split:
    """The same scan and `variant` always give the same parts. Neither has a label."""
    scan = replace(scan, label=None, lesions=())
    return _by_view(scan, variant) if name == "view_split" else _by_dose(scan, variant)


def _by_view(scan: Scan, variant: int) -> Split:
    """Every fourth view is held out. A limited arc keeps its two ends, or the given part would have a narrower one."""
    geometry = scan.geometry
    if geometry.views < VARIANTS + 2:
        raise InputError(f"view_split needs at least {VARIANTS + 2} views, not {geometry.views}. Use loss=dose_split.")
    order = np.argsort(np.unwrap(geometry.angles_deg, period=360), kind="stable")
    held = np.sort((order if geometry.is_ct else order[1:-1])[variant % VARIANTS :: VARIANTS])
    return Split(scan.select_views(np.setdiff1d(order, held).tolist()), scan.select_views(held.tolist()))


def _by_dose(scan: Scan, variant: int) -> Split:
    """New noise like the scan's own is added to one part and taken from the other (Pang et al. 2021).

    In these proportions the parts are uncorrelated, and as noisy as scans at their shares of the dose. Unlike dividing
    the counts at random, this also holds for a detector that blurs its noise, and after the scatter is removed.
    """
    if scan.blank_counts is None:
        raise InputError(
            "dose_split needs to know a scan's noise, and this one has neither blank counts nor enough noisy air to "
            "measure it in. Read it with blank= and save it again, or use loss=view_split."
        )
    data, generator = scan.projections, torch.Generator().manual_seed(variant)
    # A pixel's variance must not depend on its own noise, so it comes from the pixels around it.
    window = (3 if data.shape[-2] > 1 else 1, 5)
    flat = data.detach().reshape(-1, 1, *data.shape[-2:])
    smooth = functional.avg_pool2d(flat, window, 1, (window[0] // 2, 2), count_include_pad=False).view(data.shape)
    counts = (torch.as_tensor(scan.blank_counts).to(data) * smooth.neg().exp()).clamp(min=1)
    quantum, readout = torch.randn(2, *data.shape, generator=generator).to(data)
    if scan.detector.mtf is not None or scan.detector.blur_sigma_pixels:
        quantum = filter_views(quantum, transfer_function(scan.detector, scan.geometry))
    noise = quantum * counts.rsqrt() + readout * math.sqrt(readout_variance(scan.detector, scan.geometry)) / counts
    ratio = math.sqrt((1 - _GIVEN_DOSE) / _GIVEN_DOSE)
    return Split(
        replace(scan, projections=data + ratio * noise, blank_counts=scan.blank_counts * _GIVEN_DOSE),
        replace(scan, projections=data - noise / ratio, blank_counts=scan.blank_counts * (1 - _GIVEN_DOSE)),
    )
