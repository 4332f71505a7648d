"""RED-CNN (Chen et al. 2017), with the multi-slice input and output of Fu et al. (2020)."""

from typing import ClassVar

from torch import Tensor, nn

from dbt_lightning.errors import InputError
from dbt_lightning.models.base import require_positive
from dbt_lightning.models.execution import zeroed
from dbt_lightning.models.papers.slicewise import MaskedSliceWise


class _Network(nn.Module):
    """Half the layers encode and half decode. Every second encoder layer has a shortcut to its mirror image."""

    def __init__(self, slices: int, layers: int, filters: int) -> None:
        super().__init__()
        count = layers // 2
        self.encoder = nn.ModuleList(nn.Conv2d(filters if n else slices, filters, 5, padding=2) for n in range(count))
        # Padded and at stride 1, a transposed convolution is a convolution, which runs faster.
        self.decoder = nn.ModuleList(nn.Conv2d(filters, filters, 5, padding=2) for _ in range(count - 1))
        self.output = zeroed(nn.Conv2d(filters, slices, 5, padding=2))

    def forward(self, x: Tensor) -> Tensor:
        shortcuts = {}
        for level, layer in enumerate(self.encoder, 1):
            x = layer(x).relu_()
            if level % 2 == 0:
                shortcuts[level] = x
        for level, layer in zip(range(len(self.decoder), 0, -1), self.decoder, strict=True):
            x = (layer(x) + shortcuts.pop(level) if level in shortcuts else layer(x)).relu_()
        return self.output(x)


class REDCNN(MaskedSliceWise):
    """`layers` convolutions of 5 x 5, each with `filters` channels, over `slices` slices."""

    training_hints: ClassVar = {
        "geometry": "koning_bct", "max_steps": 800, "lr": 0.001, "loss": "l1", "batch_size": 8, "patch": 32,
        "reuse": 40,
    }  # fmt: skip

    def __init__(
        self,
        slices: int = 5,
        layers: int = 10,
        filters: int = 96,
        scale_per_mm: float = 0.03,
        bf16: bool = True,
        normalise: bool | None = None,
    ) -> None:
        super().__init__(slices, scale_per_mm, bf16, normalise)
        require_positive(filters=filters)
        if layers < 2 or layers % 2:
            raise InputError(
                f"model.layers must be even and at least 2, half to encode and half to decode, not {layers}."
            )
        self.network, self.halo, self.width = _Network(slices, layers, filters), 2 * layers, filters
