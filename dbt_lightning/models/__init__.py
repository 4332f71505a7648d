"""Reconstructors, classical and learned, as plain modules. Each is called as `model(scan, projector)`."""

from dbt_lightning.models.base import Reconstructor
from dbt_lightning.models.checkpoint import load_model
from dbt_lightning.models.classical.dbcn import DBCN, DBCNDNGAN
from dbt_lightning.models.classical.fbp import FBP
from dbt_lightning.models.classical.mltr import MLTR
from dbt_lightning.models.classical.sart import SART
from dbt_lightning.models.classical.tv import FIRST, TV
from dbt_lightning.models.learned.arc_net import ArcNet
from dbt_lightning.models.learned.dbtor import LPD, DBToR, DBToRX
from dbt_lightning.models.learned.dir_dbtnet import DIRDBTnet
from dbt_lightning.models.learned.disc_net import DiscNet
from dbt_lightning.models.learned.dngan import DNGAN
from dbt_lightning.models.learned.ms_rdn import MSRDN
from dbt_lightning.models.learned.red_cnn import REDCNN
from dbt_lightning.models.learned.unet import UNet
from dbt_lightning.models.learned.universal2 import Universal2
from dbt_lightning.models.method import Method

__all__ = [
    "DBCN", "DBCNDNGAN", "DNGAN", "FBP", "FIRST", "LPD", "MLTR", "MSRDN", "REDCNN", "SART", "TV",
    "ArcNet", "DBToR", "DBToRX", "DIRDBTnet", "DiscNet", "Method", "Reconstructor", "UNet", "Universal2",
    "load_model",
]  # fmt: skip
