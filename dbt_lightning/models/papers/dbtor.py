"""DBToR (Teuwen et al. 2021), its ablation LPD (Adler and Öktem 2018), and the 3D DBToR-X (Michielsen et al.)."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.models import weights
from dbt_lightning.models.base import require_positive
from dbt_lightning.models.execution import Conv3d, Learned, maybe_recomputed, zeroed
from dbt_lightning.models.progress import counted
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_PATH_MM = 50.0  # projections are divided by a typical path length, which brings them to about 1
_FBP_STEP = 0.6
_HALO = 3


class DBToR(Learned):
    """Algorithm 1 of the paper, whose sizes are the defaults: a learned primal-dual scheme that knows the thickness.

    Args:
        iterations: pairs of a dual and a primal block.
        filters, state_channels: the width of each block, and of the primal and the dual state.
        data_shortcut: add a SART and an FBP step to each iteration, so that the untrained network already reconstructs
            and the blocks learn a correction. False is the paper's form. It adds no parameters.
    """

    dimensions = 2
    uses_mask = True
    training_hints: ClassVar = {"geometry": "dbtor_fan", "max_steps": 800, "lr": 0.002, "batch_size": 2}

    def __init__(
        self,
        iterations: int = 10,
        filters: int = 64,
        state_channels: int = 5,
        data_shortcut: bool = True,
        scale_per_mm: float = 0.05,
        bf16: bool = True,
        recompute: bool | None = None,
    ) -> None:
        super().__init__(scale_per_mm, bf16, recompute)
        require_positive(iterations=iterations, filters=filters, scale_per_mm=scale_per_mm)
        if state_channels < 2:
            raise InputError(f"model.state_channels must be at least 2, not {state_channels}.")
        self.filters, self.state_channels, self.data_shortcut = filters, state_channels, data_shortcut
        self.volumes_held = self.scans_held = 3.0 * state_channels + 5
        self.dual = nn.ModuleList(self._block(state_channels + 2 + self.uses_mask) for _ in range(iterations))
        self.primal = nn.ModuleList(self._block(state_channels + 1 + self.uses_mask) for _ in range(iterations))

    def _block(self, inputs: int) -> nn.Module:
        convolution = nn.Conv2d if self.dimensions == 2 else Conv3d
        last = convolution(self.filters, self.state_channels, 3, padding=1)
        return nn.Sequential(
            convolution(inputs, self.filters, 3, padding=1),
            PReLU(),
            convolution(self.filters, self.filters, 3, padding=1),
            PReLU(),
            zeroed(last) if self.data_shortcut else last,
        )

    def check(self, geometry: Geometry) -> None:
        if self.dimensions == 2 and not geometry.is_2d:
            raise InputError(
                f"{type(self).__name__} reconstructs one slice from a fan-beam sinogram, and this geometry is 3D. "
                "Use geometry=dbtor_fan, or the 3D model=dbtor_x."
            )

    def forward(self, scan: Scan, projector: Projector) -> Tensor:
        leading, shape = scan.projections.shape[:-3], projector.geometry.volume_shape
        data = scan.projections.reshape(-1, 1, *scan.projections.shape[-3:]) / (self.scale_per_mm * _PATH_MM)
        mask = scan.thickness_mask()
        mask = mask.reshape(-1, 1, *mask.shape[-3:])
        mask = mask if self.uses_mask else torch.ones_like(mask[:1])
        paths = weights.path_lengths(projector, mask) / _PATH_MM
        known = (
            data,
            mask,
            paths,
            weights.reciprocal(paths, 0.1),
            weights.reciprocal(weights.coverage(projector, data), 0.2),
        )
        primal = data.new_zeros(()).expand(len(data), self.state_channels, *shape)
        dual = data.new_zeros(()).expand(len(data), self.state_channels, *data.shape[2:])
        samples = (primal.numel() + dual.numel()) / self.state_channels
        recompute = self.recomputes(samples * len(self.dual) * (4 * self.filters + 4 * self.state_channels))
        for index in counted(len(self.dual)):
            primal, dual = maybe_recomputed(
                recompute, self._iteration, index, primal, dual, known, projector, recompute
            )
        volume = primal[:, 0] if self.training else primal[:, 0].clamp(min=0)
        return (volume * (mask[:, 0] > 0) * self.scale_per_mm).reshape(*leading, *shape)

    def _iteration(
        self, index: int, primal: Tensor, dual: Tensor, known: tuple[Tensor, ...], projector: Projector, recompute: bool
    ) -> tuple[Tensor, Tensor]:
        """Lines 5 and 6 of Algorithm 1."""
        data, mask, paths, per_path, per_coverage = known
        projected = projector(primal[:, :1] if self.data_shortcut else primal[:, 1:2]) / _PATH_MM
        dual = dual + self._apply_block(self.dual[index], [dual, projected, data, paths], recompute)
        error = dual[:, :1]
        if self.data_shortcut:
            error = error + weights.sart_and_fbp(
                data - projected, per_path, projector.geometry, 1, _FBP_STEP * _PATH_MM
            )
        smeared = projector.adjoint(error) * per_coverage
        primal = primal + self._apply_block(self.primal[index], [primal, smeared, mask], recompute)
        if self.data_shortcut:
            primal[:, :1] += smeared * mask
        return primal, dual

    def _apply_block(self, block: nn.Module, inputs: list[Tensor], recompute: bool) -> Tensor:
        """The last input is the mask or its projection."""
        inputs = inputs if self.uses_mask else inputs[:-1]
        inputs = [x.squeeze(3) for x in inputs] if self.dimensions == 2 else inputs
        result = self.run(block, inputs, halo=_HALO, width=self.filters, recompute=recompute)
        return result.unsqueeze(3) if self.dimensions == 2 else result


class PReLU(nn.PReLU):
    """One learned slope, starting at 0.25. Written with ReLU, whose CPU gradient is several times faster."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.lerp(x.relu(), x, self.weight.to(x.dtype))


class LPD(DBToR):
    """DBToR without the thickness."""

    uses_mask = False


class DBToRX(DBToR):
    """DBToR with 3D convolutions, over (view, row, col) and (z, y, x)."""

    dimensions = 3
    training_hints: ClassVar = {"max_steps": 400, "lr": 0.003, "batch_size": 1, "band_rows": 12}
