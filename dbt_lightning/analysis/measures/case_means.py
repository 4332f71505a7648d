"""The measures of `metrics` as torchmetrics metrics, which average over cases and processes."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torchmetrics import Metric

from dbt_lightning.analysis.measures.metrics import Truth, each_case
from dbt_lightning.geometry import Grid


class CaseMean(Metric):
    """The mean of one value a case, summed across processes. Undefined cases are left out; with no other it is NaN."""

    full_state_update = False
    is_differentiable = False
    total: Tensor
    cases: Tensor

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.add_state("total", torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("cases", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, values: Iterable[float]) -> None:
        defined = [value for value in values if math.isfinite(value)]
        self.total += math.fsum(defined)
        self.cases += len(defined)

    def compute(self) -> Tensor:
        return self.total / self.cases


class _AgainstLabel(CaseMean):
    """`update(volume, label, grid=None)`. With `within_breast`, air is left out."""

    measure: str
    higher_is_better = True

    def __init__(self, within_breast: bool = False, **options: object) -> None:
        super().__init__(**options)
        self.within_breast = within_breast

    def update(self, volume: Tensor, label: Tensor, grid: Grid | None = None) -> None:  # type: ignore[override]
        super().update(each_case(self._one, volume, label, grid))

    def _one(self, truth: Truth, volume: Tensor) -> float:
        return getattr(truth, self.measure)(volume, truth.breast if self.within_breast else None)


class PSNR(_AgainstLabel):
    measure = "psnr_db"


class InteriorPSNR(_AgainstLabel):
    """`update(volume, label, grid)`."""

    def _one(self, truth: Truth, volume: Tensor) -> float:
        return truth.interior_psnr_db(volume)


class SSIM(_AgainstLabel):
    measure = "ssim"


class NMSE(_AgainstLabel):
    measure = "nmse_db"


class MSE(_AgainstLabel):
    measure, higher_is_better = "mse", False


class Bias(_AgainstLabel):
    measure, higher_is_better = "bias_per_mm", False
