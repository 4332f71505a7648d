"""Lightning's `-true` precisions, for batches that are scans.

Its own plugins rewrite every field of a batch, which a frozen dataclass refuses.
"""

from contextlib import AbstractContextManager

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins import DoublePrecision, HalfPrecision

from dbt_lightning.errors import InputError
from dbt_lightning.scan import Scan
from dbt_lightning.training.data.batches import Batch


class _Double(DoublePrecision):
    def convert_input(self, data: object) -> object:
        return data.to(torch.float64) if isinstance(data, Scan | Batch) else super().convert_input(data)


class _Half(HalfPrecision):
    """The weights are in half precision. Scans and iterates stay float32, since their sums need the digits."""

    device_type = "cpu"

    def convert_input(self, data: object) -> object:
        return data if isinstance(data, Scan | Batch) else super().convert_input(data)

    def forward_context(self) -> AbstractContextManager[object]:  # type: ignore[override]
        return torch.autocast(self.device_type, torch.bfloat16 if self.precision == "bf16-true" else torch.float16)


def suit_scans(trainer: Trainer) -> None:
    """Call it in a `setup` hook. A plugin of the user's own stays."""
    plugin, device = trainer.precision_plugin, trainer.strategy.root_device
    if type(plugin) is DoublePrecision:
        if device.type == "mps":
            raise InputError(
                "Apple's GPUs have no float64. Add trainer.accelerator=cpu, or leave trainer.precision out."
            )
        trainer.strategy.precision_plugin = _Double()
    elif type(plugin) is HalfPrecision:
        trainer.strategy.precision_plugin = half = _Half(plugin.precision)
        half.device_type = device.type
