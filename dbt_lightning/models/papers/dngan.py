"""DNGAN (Gao et al.): a denoiser for the slices of a DBT reconstruction."""

from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.models.base import require_positive
from dbt_lightning.models.classical.dbcn import DBCN
from dbt_lightning.models.execution import zeroed
from dbt_lightning.models.noise import noise_level
from dbt_lightning.models.papers.slicewise import SliceWise
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_LOSS_UNIT_PER_MM = 0.01  # losses are about the noise, which is small beside the tissue
_SURROUND = 7  # the side of the neighbourhood whose mean is taken off
_DETAIL_PER_NOISE = 8.0  # a reconstruction's noise is correlated, so its finest grain understates it


class DNGAN(SliceWise):
    """A residual network of `layers` convolutions, on the slices of a DBCN reconstruction.

    It sees each voxel's departure from its surroundings, in units of the noise that it was trained on. So the level of
    the tissue does not matter, and bf16 loses nothing of the noise.
    """

    axis = -3
    training_hints: ClassVar = {
        "data": "dose_pairs", "max_steps": 600, "lr": 0.001, "loss": "adversarial", "batch_size": 8, "patch": 32,
        "reuse": 100, "baselines": ["dbcn"],
    }  # fmt: skip
    volumes_held, scans_held = DBCN.volumes_held, DBCN.scans_held
    trained_noise: Tensor
    """The mean `noise_level` of its first training batches, in 1/mm, by which a suite's members are told apart."""

    def __init__(self, layers: int = 10, filters: int = 32, bf16: bool = True) -> None:
        super().__init__(1, _LOSS_UNIT_PER_MM, bf16)
        require_positive(layers=layers - 1, filters=filters)
        hidden = [nn.Conv2d(filters if n else 1, filters, 3, padding=1, bias=False) for n in range(layers - 1)]
        for layer in hidden:
            nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        # Without biases the network commutes with a change of scale (Mohan et al. 2020), and so copes with other doses.
        last = zeroed(nn.Conv2d(filters, 1, 3, padding=1, bias=False))
        self.network = nn.Sequential(*(part for layer in hidden for part in (layer, nn.ReLU(inplace=True))), last)
        self.halo, self.width = layers, filters
        self.register_buffer("trained_noise", torch.zeros(()))

    def check(self, geometry: Geometry) -> None:
        if geometry.is_2d:
            raise InputError(
                "DNGAN denoises slices parallel to the detector, and a 2D geometry has none. "
                "Use a DBT geometry such as ge_gen2, or model=red_cnn."
            )

    def needs_air(self, geometry: Geometry) -> bool:
        """It sees only the detail about a local mean, and so leaves the level of air alone."""
        return False

    def prepare(self, scan: Scan, projector: Projector) -> Tensor:
        return DBCN(iterations=7)(scan, projector)

    def before_training(self, inputs: Iterable[Tensor]) -> None:
        if not self.trained_noise and (patches := list(inputs)):
            self.note_noise(patches)

    def note_noise(self, volumes: list[Tensor]) -> None:
        self.trained_noise.fill_(sum(map(noise_level, volumes)) / len(volumes))

    def on_patches(self, patches: Tensor) -> Tensor:
        surround = functional.avg_pool2d(patches, _SURROUND, 1, _SURROUND // 2, count_include_pad=False)
        unit = _DETAIL_PER_NOISE * self.trained_noise.clamp(min=1e-5)
        change = self.run(
            self.network, [(patches - surround) / unit], halo=self.halo, width=self.width, recompute=False
        )
        return patches + change * unit
