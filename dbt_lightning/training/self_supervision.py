"""The losses that need no label: a model is given one part of a scan, and is judged against the other."""

from typing import Any

import torch
from torch import Tensor

from dbt_lightning.correction.field.splitting import SplitName, split
from dbt_lightning.errors import InputError
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

SPLITS: tuple[SplitName, ...] = ("view_split", "dose_split")


def log_mean_square(error: Tensor) -> Tensor:
    """The logarithm frees a loss of its scale, so that steps on measured and on simulated scans weigh alike."""
    return (error.float().square().mean() + 1e-12).log()


def held_out_loss(name: SplitName, scan: Scan, projector: Projector, model: Any, step: int) -> Tensor:
    """The logarithm of the squared error against the held-out part. In validation that part is always the same.

    A network that cleans up a classical reconstruction is compared with that reconstruction of the held-out part
    (Noise2Inverse, Hendriksen et al. 2020). Any other model's result is projected.
    """
    parts = split(scan, name, step + 1 if model.training else 0)
    result = model.native(parts.given, projector.for_geometry(parts.given.geometry))
    volume = result["volume"] if isinstance(result, dict) else result
    if hasattr(model, "noisy_target"):
        with torch.no_grad():
            target = model.noisy_target(parts.held_out, projector.for_geometry(parts.held_out.geometry), volume)
        return log_mean_square(volume - target)
    missed, total = parts.squared_error(volume, projector)
    return (missed / total.clamp(min=1e-12) + 1e-12).log()


def check_model(name: str, model: Any) -> None:
    if getattr(model, "trains_on_patches", False) and not hasattr(model, "noisy_target"):
        raise InputError(f"This model's own patches need labels, so it cannot use {name}. Try model.trains=coarse.")
