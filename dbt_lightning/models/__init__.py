"""Reconstructors, classical and learned, as plain modules. Each is called as `model(scan, projector)`."""

from dbt_lightning.models.base import Reconstructor
from dbt_lightning.models.checkpoint import load_model
from dbt_lightning.models.classical.dbcn import DBCN, DBCNDNGAN
from dbt_lightning.models.classical.fbp import FBP
from dbt_lightning.models.classical.mltr import MLTR
from dbt_lightning.models.classical.sart import SART
from dbt_lightning.models.classical.tv import FIRST, TV
from dbt_lightning.models.discs.arc_net import ArcNet
from dbt_lightning.models.discs.disc_net import DiscNet
from dbt_lightning.models.method import Method
from dbt_lightning.models.needs import Needs
from dbt_lightning.models.papers.dbtor import LPD, DBToR, DBToRX
from dbt_lightning.models.papers.dir_dbtnet import DIRDBTnet
from dbt_lightning.models.papers.dngan import DNGAN
from dbt_lightning.models.papers.ms_rdn import MSRDN
from dbt_lightning.models.papers.red_cnn import REDCNN
from dbt_lightning.models.papers.unet import UNet
from dbt_lightning.models.universal.universal2 import Universal2

__all__ = [
    "DBCN", "DBCNDNGAN", "DNGAN", "FBP", "FIRST", "LPD", "MLTR", "MSRDN", "REDCNN", "SART", "TV",
    "ArcNet", "DBToR", "DBToRX", "DIRDBTnet", "DiscNet", "Method", "Needs", "Reconstructor", "UNet",
    "Universal2", "load_model",
]  # fmt: skip
