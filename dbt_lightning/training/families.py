"""A named LightningModule for each family. Each takes `loss`, `optimizer`, `projector` and its model's settings.

They are a convenience: `ReconstructionModule` trains and loads any model, so a new one needs none.
"""

from collections.abc import Callable, Mapping
from typing import ClassVar

from dbt_lightning import models
from dbt_lightning.geometry import Geometry
from dbt_lightning.projector import Projector
from dbt_lightning.training.losses import Loss
from dbt_lightning.training.module import ReconstructionModule
from dbt_lightning.training.optimization import Optimizer


class _Family(ReconstructionModule):
    model_class: ClassVar[type[models.Reconstructor]]
    paper_loss: ClassVar[Mapping[str, float]] = {"mse": 1.0}

    def __init__(
        self,
        loss: Loss | None = None,
        optimizer: Optimizer | None = None,
        projector: Callable[[Geometry], Projector] = Projector,
        **settings: object,
    ) -> None:
        super().__init__(self.model_class(**settings), loss or self.paper_loss, optimizer, projector=projector)


class DIRDBTnetModule(_Family):
    model_class = models.DIRDBTnet


class DBToRModule(_Family):
    model_class = models.DBToR


class LPDModule(_Family):
    model_class = models.LPD


class DBToRXModule(_Family):
    model_class = models.DBToRX


class ArcNetModule(_Family):
    model_class = models.ArcNet


class UNetModule(_Family):
    model_class = models.UNet


class REDCNNModule(_Family):
    model_class = models.REDCNN
    paper_loss: ClassVar = {"l1": 1.0}


class MSRDNModule(_Family):
    model_class = models.MSRDN
    paper_loss: ClassVar = {"l1": 1.0}


class DNGANModule(_Family):
    model_class = models.DNGAN
    paper_loss: ClassVar = {"mse": 1.0, "adversarial": 0.01}
