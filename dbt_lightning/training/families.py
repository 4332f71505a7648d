"""A named LightningModule for each family. Each takes `loss`, `optimizer`, `projector` and its model's settings.

They are a convenience: `ReconstructionModule` trains and loads any model, so a new one needs none.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

from dbt_lightning import models
from dbt_lightning.projector import Projector
from dbt_lightning.training.losses import Loss
from dbt_lightning.training.module import ReconstructionModule


class _Family(ReconstructionModule):
    model_class: ClassVar[type[models.Reconstructor]]
    paper_loss: ClassVar[Mapping[str, float]] = {"mse": 1.0}

    def __init__(
        self, loss: Loss | None = None, optimizer: Any = None, projector: Any = Projector, **settings: Any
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
