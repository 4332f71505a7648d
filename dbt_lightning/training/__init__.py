"""LightningModules and DataModules. They work with a plain `Trainer`, without Hydra."""

from dbt_lightning.training.data.clinical import ClinicalBreasts, ManyScanners
from dbt_lightning.training.data.folders import PhantomFolder, ScanFolder
from dbt_lightning.training.data.lesion_bands import LesionBands
from dbt_lightning.training.data.simulated import BreastCT, CoronalSlices, DBTVolumes, DosePairs
from dbt_lightning.training.data.simulation import SimulatedScans
from dbt_lightning.training.data.varied import VariedBreasts
from dbt_lightning.training.families import (
    ArcNetModule,
    DBToRModule,
    DBToRXModule,
    DIRDBTnetModule,
    DNGANModule,
    LPDModule,
    MSRDNModule,
    REDCNNModule,
    UNetModule,
)  # fmt: skip
from dbt_lightning.training.module import ReconstructionModule

__all__ = [
    "ArcNetModule",
    "BreastCT",
    "ClinicalBreasts",
    "CoronalSlices",
    "DBTVolumes",
    "DBToRModule",
    "DBToRXModule",
    "DIRDBTnetModule",
    "DNGANModule",
    "DosePairs",
    "LPDModule",
    "LesionBands",
    "MSRDNModule",
    "ManyScanners",
    "PhantomFolder",
    "REDCNNModule",
    "ReconstructionModule",
    "ScanFolder",
    "SimulatedScans",
    "UNetModule",
    "VariedBreasts",
]  # fmt: skip
