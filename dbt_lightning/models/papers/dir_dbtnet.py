"""DIR-DBTnet (Su et al. 2021): ADMM, unrolled, with a small 3D network as the regulariser's gradient."""

from typing import ClassVar, Literal

import torch
from torch import Tensor, nn

from dbt_lightning.errors import InputError
from dbt_lightning.models import weights
from dbt_lightning.models.base import require_positive
from dbt_lightning.models.execution import Learned, maybe_recomputed
from dbt_lightning.models.papers.cnn_s import POOLING, cnn_s, reach
from dbt_lightning.models.progress import counted
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_CNN_GAIN = 0.1  # keeps Adam's first steps, each as large for every weight, from throwing the iteration off


class Stage(nn.Module):
    """The learned scalars and CNN_S of one ADMM iteration, named as in Table I.

    They start as a convergent iteration.
    """

    def __init__(self, cnn: nn.Module, x_steps: int, z_steps: int, sees_z: bool, filtered: bool) -> None:
        super().__init__()

        def scalars(count: int, value: float) -> nn.Parameter:
            return nn.Parameter(torch.full((count,), value))

        # An iteration's first step starts from z − λ, and later ones go on from x.
        self.mu2 = nn.Parameter(torch.tensor([1.0 if filtered else 0.5] + [0.1] * (x_steps - 1)))
        self.mu1, self.tau = nn.Parameter(1 - self.mu2.detach()), scalars(x_steps, 1.0)
        if filtered:
            self.kappa = scalars(x_steps, 0.7)
        # CNN_S starts as its shortcut alone. Its input's weight starts higher by γ, so that z starts as x + λ.
        self.mu3, self.mu4 = scalars(z_steps, 1.0 if sees_z else 0.0), scalars(z_steps, 1.0 if sees_z else 2.0)
        self.gamma, self.eta = scalars(z_steps, 1.0), scalars(1, 0.1)
        self.cnn = cnn


class DIRDBTnet(Learned):
    """Table I of the paper, whose sizes are the defaults.

    Args:
        iterations, x_steps, z_steps: N, Kx and Kz.
        filters, hidden_layers: the size of CNN_S.
        context_filters: the width of a coarse branch that lets CNN_S see across the breast. The paper has none.
        kernels: `2d` is the paper's ablation, which sees one slice at a time.
        cnn_input: `z` is the paper's. `estimate` feeds x + λ, the thickness mask, the height within it and the
            breast's silhouette instead, and keeps the volume within that mask and at 0 or more.
        data_step: `plain` is the paper's τAᵀ(Ax − b), with τ in units of 1/‖A‖². `filtered` is τ times a SART step
            plus κ times an FBP step, both within the silhouette, and taken at μ1 x + μ2 (z − λ).
    """

    training_hints: ClassVar = {"max_steps": 500, "lr": 0.008, "batch_size": 2, "band_rows": 12}

    def __init__(
        self,
        iterations: int = 10,
        x_steps: int = 5,
        z_steps: int = 1,
        filters: int = 16,
        hidden_layers: int = 2,
        kernels: Literal["3d", "2d"] = "3d",
        cnn_input: Literal["estimate", "z"] = "estimate",
        data_step: Literal["filtered", "plain"] = "filtered",
        scale_per_mm: float = 0.05,
        bf16: bool = True,
        recompute: bool | None = None,
        context_filters: int = 0,
    ) -> None:
        super().__init__(scale_per_mm, bf16, recompute)
        require_positive(iterations=iterations, x_steps=x_steps, z_steps=z_steps, filters=filters)
        require_positive(hidden_layers=hidden_layers, scale_per_mm=scale_per_mm)
        if context_filters < 0:
            raise InputError(f"model.context_filters must be 0 or more, not {context_filters}.")
        self.filters, self.data_step, self.sees_z = filters, data_step, cnn_input == "z"
        self.halo, self.align = reach(hidden_layers, context_filters), POOLING if context_filters else 1
        self.kept_per_voxel = filters * (hidden_layers + 1 + bool(context_filters)) + 16
        self.volumes_held, self.scans_held = (9.0, 2.0) if self.sees_z and data_step == "plain" else (11.0, 7.0)
        sizes = (1 if self.sees_z else 4, filters, hidden_layers, 3 if kernels == "3d" else 1, context_filters)
        self.stages = nn.ModuleList(
            Stage(cnn_s(*sizes), x_steps, z_steps, self.sees_z, data_step != "plain") for _ in range(iterations)
        )
        self.stages[-1].get_parameter("eta").requires_grad_(False)  # nothing reads the last multiplier

    def forward(self, scan: Scan, projector: Projector) -> Tensor:
        leading, shape = scan.projections.shape[:-3], projector.geometry.volume_shape
        data = scan.projections.reshape(-1, *scan.projections.shape[-3:])
        mask = scan.thickness_mask()
        term = _DataTerm(self, data, mask.reshape(-1, *mask.shape[-3:]), projector)
        x = z = multiplier = data.new_zeros(()).expand(len(data), *shape)
        recompute = self.recomputes(x.numel() * len(self.stages) * self.kept_per_voxel)
        for index in counted(len(self.stages)):
            x, z, multiplier = maybe_recomputed(
                recompute, self._iteration, self.stages[index], x, z, multiplier, term, recompute
            )
        if not self.sees_z:
            z = (z if self.training else z.clamp(min=0)) * (term.mask > 0)
        return (z * self.scale_per_mm).reshape(*leading, *shape)

    def _iteration(
        self, stage: Stage, x: Tensor, z: Tensor, multiplier: Tensor, term: "_DataTerm", recompute: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Equation 2.4."""
        anchor = z - multiplier
        for step, (mu1, mu2) in enumerate(zip(stage.mu1, stage.mu2, strict=True)):
            x = term.step((x * mu1).addcmul_(anchor, mu2), x, stage, step)
        anchor = x + multiplier
        for step, (mu3, mu4, gamma) in enumerate(zip(stage.mu3, stage.mu4, stage.gamma, strict=True)):
            seen = z if self.sees_z or step else anchor
            inputs = [v[:, None] for v in (seen, *term.guides)]
            slope = self.run(
                stage.cnn, inputs, halo=self.halo, width=self.filters, recompute=recompute, align=self.align
            )
            z = (seen.add(slope[:, 0], alpha=_CNN_GAIN) * -gamma).addcmul_(z, mu3).addcmul_(anchor, mu4)
        return x, z, multiplier.addcmul(x - z, stage.eta)


class _DataTerm:
    """What one batch's data contribute to every iteration."""

    def __init__(self, model: DIRDBTnet, data: Tensor, mask: Tensor, projector: Projector) -> None:
        self.data, self.mask, self.projector, self.unit = data, mask, projector, model.scale_per_mm
        self.is_plain = model.data_step == "plain"
        if not (self.is_plain and model.sees_z):
            per_coverage = weights.reciprocal(weights.coverage(projector, data), 0.2)
            support = weights.silhouette(projector, data, per_coverage).mul_(mask)
        self.guides = [] if model.sees_z else [mask, support, weights.height_in(mask)]
        """What CNN_S sees beside the volume."""
        if self.is_plain:
            self.gain = 1 / weights.squared_norm_bound(projector, data)
        else:
            self.gain, self.per_length = per_coverage * support, weights.reciprocal(projector(support), 0.15)

    def step(self, blend: Tensor, x: Tensor, stage: Stage, index: int) -> Tensor:
        """The next x, from `blend`, which is μ1 x + μ2 (z − λ)."""
        error = self.projector(x if self.is_plain else blend).sub_(self.data, alpha=1 / self.unit)
        if self.is_plain:
            return blend.addcmul_(self.projector.adjoint(error), stage.tau[index] * self.gain, value=-1)
        error = weights.sart_and_fbp(
            error, self.per_length, self.projector.geometry, stage.tau[index], stage.kappa[index]
        )
        return blend.addcmul_(self.projector.adjoint(error), self.gain, value=-1)
