"""DIR-DBTnet (Su et al. 2021): ADMM, unrolled, with a small 3D network as the regulariser's gradient."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor, nn

from dbt_lightning.models import weights
from dbt_lightning.models.base import counted, require_positive
from dbt_lightning.models.execution import Learned, maybe_recomputed, zeroed
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan


class Stage(nn.Module):
    """The learned scalars and CNN_S of one ADMM iteration, named as in Table I. They start as a convergent iteration."""

    def __init__(self, x_steps: int, z_steps: int, channels: int, filters: int, layers: int, depth: int, sees_z: bool) -> None:
        super().__init__()

        def scalars(count: int, value: float) -> nn.Parameter:
            return nn.Parameter(torch.full((count,), value))

        def convolution(inputs: int, outputs: int) -> nn.Module:
            return nn.Conv3d(inputs, outputs, (depth, 3, 3), padding=(depth // 2, 1, 1))

        self.mu1, self.mu2, self.tau = scalars(x_steps, 0.5), scalars(x_steps, 0.5), scalars(x_steps, 1.0)
        # CNN_S starts as its shortcut alone. Its input's weight starts higher by γ, so that z starts as x + λ.
        self.mu3, self.mu4 = scalars(z_steps, 1.0 if sees_z else 0.0), scalars(z_steps, 1.0 if sees_z else 2.0)
        self.gamma, self.eta = scalars(z_steps, 1.0), scalars(1, 0.1)
        hidden = [(convolution(filters if n else channels, filters), nn.ReLU(inplace=True)) for n in range(layers)]
        self.cnn = nn.Sequential(*(layer for pair in hidden for layer in pair), zeroed(convolution(filters, 1)))


class DIRDBTnet(Learned):
    """Table I of the paper, whose sizes are the defaults.

    Args:
        iterations, x_steps, z_steps: N, Kx and Kz.
        filters, hidden_layers: the size of CNN_S.
        kernels: `2d` is the paper's ablation, which sees one slice at a time.
        cnn_input: `z` is the paper's. `estimate` feeds x + λ and the thickness mask instead, and keeps the volume
            within that mask and at 0 or more.
        data_step: `plain` is the paper's τAᵀ(Ax − b), with τ in units of 1/‖A‖². `normalised` divides by each ray's
            length and each voxel's coverage instead, as SART does.
    """

    volumes_held, scans_held = 9.0, 4.0

    def __init__(
        self,
        iterations: int = 10,
        x_steps: int = 5,
        z_steps: int = 1,
        filters: int = 16,
        hidden_layers: int = 2,
        kernels: Literal["3d", "2d"] = "3d",
        cnn_input: Literal["estimate", "z"] = "estimate",
        data_step: Literal["normalised", "plain"] = "normalised",
        scale_per_mm: float = 0.05,
        bf16: bool = True,
        recompute: bool | None = None,
    ) -> None:
        super().__init__(scale_per_mm, bf16, recompute)
        require_positive(iterations=iterations, x_steps=x_steps, z_steps=z_steps, filters=filters)
        require_positive(hidden_layers=hidden_layers, scale_per_mm=scale_per_mm)
        self.filters, self.halo, self.data_step, self.sees_z = filters, hidden_layers + 1, data_step, cnn_input == "z"
        sizes = (x_steps, z_steps, 1 if self.sees_z else 2, filters, hidden_layers, 3 if kernels == "3d" else 1)
        self.stages = nn.ModuleList(Stage(*sizes, self.sees_z) for _ in range(iterations))

    def forward(self, scan: Scan, projector: Projector) -> Tensor:
        leading, shape = scan.projections.shape[:-3], projector.geometry.volume_shape
        data = scan.projections.reshape(-1, *scan.projections.shape[-3:])
        mask = scan.thickness_mask().reshape(-1, shape[0], 1, 1)
        gradient = self._data_gradient(data, mask, projector)
        x = z = multiplier = data.new_zeros(()).expand(len(data), *shape)
        recompute = self.recomputes(x.numel() * len(self.stages) * (self.filters * self.halo + 16))
        for index in counted(len(self.stages)):
            state = (x, z, multiplier, mask, gradient, recompute)
            del x, z, multiplier
            x, z, multiplier = maybe_recomputed(recompute, self._iteration, self.stages[index], *state)
            del state
        if not self.sees_z:
            z = (z if self.training else z.clamp(min=0)) * (mask > 0)
        return (z * self.scale_per_mm).reshape(*leading, *shape)

    def _data_gradient(self, data: Tensor, mask: Tensor, projector: Projector) -> Callable[[Tensor], Tensor]:
        if self.data_step == "plain":
            step = 1 / weights.squared_norm_bound(projector, data)
            return lambda x: projector.adjoint(projector(x).sub_(data, alpha=1 / self.scale_per_mm)).mul_(step)
        per_length = weights.reciprocal(weights.path_lengths(projector, mask), 0.1)
        gain = weights.reciprocal(weights.coverage(projector, data), 0.2) * mask
        return lambda x: projector.adjoint(projector(x).sub_(data, alpha=1 / self.scale_per_mm).mul_(per_length)).mul_(gain)

    def _iteration(
        self, stage: Stage, x: Tensor, z: Tensor, multiplier: Tensor, mask: Tensor,
        gradient: Callable[[Tensor], Tensor], recompute: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
        """Equation 2.4."""
        anchor = z - multiplier
        for mu1, mu2, tau in zip(stage.mu1, stage.mu2, stage.tau, strict=True):
            x = (gradient(x) * -tau).addcmul_(x, mu1).addcmul_(anchor, mu2)
        anchor = x + multiplier
        for step, (mu3, mu4, gamma) in enumerate(zip(stage.mu3, stage.mu4, stage.gamma, strict=True)):
            seen = z if self.sees_z or step else anchor
            inputs = [seen[:, None]] if self.sees_z else [seen[:, None], mask[:, None]]
            slope = seen + self.run(stage.cnn, inputs, halo=self.halo, width=self.filters, recompute=recompute)[:, 0]
            z = (slope * -gamma).addcmul_(z, mu3).addcmul_(anchor, mu4)
        return x, z, multiplier.addcmul(x - z, stage.eta)
