"""The losses that need no label: a model is given one part of a scan, and is judged against the other."""

import torch
from torch import Tensor

from dbt_lightning.correction.field.splitting import SplitName, split
from dbt_lightning.errors import InputError
from dbt_lightning.models import Reconstructor
from dbt_lightning.models.pipeline import as_maps
from dbt_lightning.models.protocols import RefinesSlices
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

SPLITS: tuple[SplitName, ...] = ("view_split", "dose_split")


def log_mean_square(error: Tensor) -> Tensor:
    """The logarithm frees a loss of its scale, so that steps on measured and on simulated scans weigh alike."""
    return (error.float().square().mean() + 1e-12).log()


def held_out_loss(name: SplitName, scan: Scan, projector: Projector, model: Reconstructor, step: int) -> Tensor:
    """The logarithm of the squared error against the held-out part. In validation that part is always the same.

    A network that cleans up a classical reconstruction is compared with that reconstruction of the held-out part
    (Noise2Inverse, Hendriksen et al. 2020). Any other model's result is projected.
    """
    parts = split(scan, name, step + 1 if model.training else 0)
    volume = as_maps(model.native(parts.given, projector.for_geometry(parts.given.geometry)))["volume"]
    if isinstance(model, RefinesSlices):
        with torch.no_grad():
            target = model.noisy_target(parts.held_out, projector.for_geometry(parts.held_out.geometry), volume)
        return log_mean_square(volume - target)
    missed, total = parts.squared_error(volume, projector)
    return (missed / total.clamp(min=1e-12) + 1e-12).log()


def check_model(name: str, model: Reconstructor) -> None:
    if model.trains_on_patches and not isinstance(model, RefinesSlices):
        raise InputError(f"This model's own patches need labels, so it cannot use {name}. Try model.trains=coarse.")
