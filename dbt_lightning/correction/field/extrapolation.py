"""Carrying a shadow on past the detector's sides, where an object on an orbit is wider than the field."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.counts.conversion import MAD_TO_SIGMA
from dbt_lightning.correction.field.detector_layout import joined
from dbt_lightning.geometry.orbit import Orbit
from dbt_lightning.scan import Scan

_AIR, _TISSUE = 0.04, 0.1  # shares of the densest ray
_ROW_GROUPS = 12


def profiles(scan: Scan) -> Tensor:
    """(view, group, col) on the CPU: the means of a few groups of rows, of every scan in a batch."""
    data = scan.projections.detach()
    views, rows, cols = data.shape[-3:]
    groups = functional.adaptive_avg_pool2d(data.reshape(-1, rows, cols), (min(rows, _ROW_GROUPS), cols))
    return groups.view(-1, views, *groups.shape[1:]).transpose(0, 1).flatten(1, 2).float().cpu()


def noise_of(values: Tensor, dim: int) -> float:
    """The standard deviation of what differs from one sample to the next along `dim`."""
    return (
        MAD_TO_SIGMA / math.sqrt(6) * float(values.diff(n=2, dim=dim).abs().median()) if values.shape[dim] > 2 else 0.0
    )


def shadow(groups: Tensor) -> np.ndarray:
    """(view, col) for `profiles`: where any row shows the object."""
    return (groups > max(_TISSUE * float(groups.max()), 6 * noise_of(groups, -1), 0)).any(1).numpy()


def shadow_radius_mm(groups: Tensor, orbit: Orbit) -> float:
    """How far from the axis the object reaches."""
    return float(np.abs(orbit.across_mm(np.arange(groups.shape[-1]))[shadow(groups)]).max(initial=0))


def is_cut(groups: Tensor, side: int) -> bool:
    """Whether the shadow runs off this side of the detector, in any view."""
    edge = groups[..., -side]
    return float(edge.max()) > max(_TISSUE / 2 * float(groups.max()), 6 * noise_of(edge, 0), 0)


def is_wider_than_field(orbit: Orbit, groups: Tensor) -> bool:
    enough = groups.shape[-1] >= 8 and orbit.reach_mm.max() > 0
    return bool(enough) and any(is_cut(groups, side) for side in (0, 1) if side != orbit.short_side)


def extrapolated(scan: Scan, orbit: Orbit, groups: Tensor) -> Scan:
    """On a detector wide enough for the whole shadow, but for an offset detector's short side. It is differentiable.

    An ellipse's shadow, squared, is a parabola. Each row goes on as the parabola that has its value and its slope at
    the edge, as in Hsieh et al. (2004), with the curvature of the whole row in place of water's.
    """
    cols, data = scan.geometry.detector_shape[1], scan.projections
    sides = [side for side in (0, 1) if side != orbit.short_side]
    if not is_wider_than_field(orbit, groups):
        return scan
    across = orbit.across_mm(np.arange(-cols, 2 * cols)).mean(0) / orbit.reach_mm.max()
    across = torch.from_numpy(across).to(data)
    peak = data.amax(dim=(-3, -2, -1), keepdim=True).clamp(min=1e-20)
    values = (data / peak).clamp(min=0)
    curvature = _curvature(values, across[cols : 2 * cols])
    tails = [data[..., :0], data[..., :0]]
    for side in sides:
        near = max(cols // 12, 3)
        edge = values[..., -near:] if side else values[..., :near].flip(-1)
        outward = (across if side else -across.flip(0))[2 * cols - near :]
        tails[side] = _tail(edge, outward - outward[near - 1], curvature) * peak
    if len(sides) == 2:  # a centred detector stays centred
        width = max(tail.shape[-1] for tail in tails)
        tails = [functional.pad(tail, (0, width - tail.shape[-1])) for tail in tails]
    return joined(scan, tails[0].flip(-1), tails[1])


def _curvature(values: Tensor, across: Tensor) -> Tensor:
    """(..., row, 1): k of the parabola a + b s − k s² that fits the squared values, with no weight on air."""
    powers = across[:, None] ** torch.arange(5, device=across.device)
    index = torch.arange(3, device=across.device)
    normal = (values @ powers)[..., index[:, None] + index] + 1e-4 * torch.eye(3).to(values)
    return -torch.linalg.solve(normal, (values**3 @ powers[:, :3])[..., None])[..., 2, :]


def _tail(edge: Tensor, outward: Tensor, curvature: Tensor) -> Tensor:
    """What follows a row's last values. `outward` is their places and then the new columns', with 0 at the last value.

    Its unit is the field's radius, and no tail is longer than that.
    """
    inside, beyond = outward[: edge.shape[-1]], outward[edge.shape[-1] :]
    start, curvature = edge[..., -1:] ** 2, curvature.clamp(min=0.1)
    slope = (edge**2 - start + curvature * inside**2) @ inside[:, None] / (inside @ inside)
    longest = min(float(beyond[-1]), 1.0)
    curvature = curvature.maximum((start + slope * longest) / longest**2)
    shown = edge[..., -1:] > _AIR
    ends = (slope + (slope**2 + 4 * curvature * start).sqrt()) / (2 * curvature)
    beyond = beyond[: int((beyond < (ends.detach() * shown).max()).sum()) + 1]
    squared = (start + (slope - curvature * beyond) * beyond) * shown
    return squared.clamp(min=1e-20).sqrt() * (squared > 0)
