"""Reconstructors, classical and learned, as plain modules. Each is called as `model(scan, projector)`."""

from dbt_lightning.models.arc_net import ArcNet
from dbt_lightning.models.base import Reconstructor
from dbt_lightning.models.checkpoint import load_model
from dbt_lightning.models.dbcn import DBCN, DBCNDNGAN
from dbt_lightning.models.dbtor import LPD, DBToR, DBToRX
from dbt_lightning.models.dir_dbtnet import DIRDBTnet
from dbt_lightning.models.dngan import DNGAN
from dbt_lightning.models.fbp import FBP
from dbt_lightning.models.method import Method
from dbt_lightning.models.mltr import MLTR
from dbt_lightning.models.ms_rdn import MSRDN
from dbt_lightning.models.red_cnn import REDCNN
from dbt_lightning.models.sart import SART
from dbt_lightning.models.tv import FIRST, TV
from dbt_lightning.models.unet import UNet

__all__ = [
    "DBCN", "DBCNDNGAN", "DNGAN", "FBP", "FIRST", "LPD", "MLTR", "MSRDN", "REDCNN", "SART", "TV",
    "ArcNet", "DBToR", "DBToRX", "DIRDBTnet", "Method", "Reconstructor", "UNet", "load_model",
]  # fmt: skip
