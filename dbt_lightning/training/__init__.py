"""LightningModules and DataModules. They work with a plain `Trainer`, without Hydra."""

from dbt_lightning.training.data.module import ScanData
from dbt_lightning.training.data.presets import (
    BreastCT,
    ClinicalBreasts,
    CoronalSlices,
    DBTVolumes,
    DosePairs,
    LesionBands,
    ManyScanners,
    PhantomFolder,
    ScanFolder,
    SimulatedScans,
    VariedBreasts,
)
from dbt_lightning.training.data.sampler import Sampler
from dbt_lightning.training.data.scan_files import ScanFiles
from dbt_lightning.training.data.scenes import RandomBreasts, Scene
from dbt_lightning.training.data.simulation import Simulation
from dbt_lightning.training.data.source import Draw, Source
from dbt_lightning.training.data.splits import SubjectFolder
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
)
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
    "Draw",
    "LPDModule",
    "LesionBands",
    "MSRDNModule",
    "ManyScanners",
    "PhantomFolder",
    "REDCNNModule",
    "RandomBreasts",
    "ReconstructionModule",
    "Sampler",
    "ScanData",
    "ScanFiles",
    "ScanFolder",
    "Scene",
    "SimulatedScans",
    "Simulation",
    "Source",
    "SubjectFolder",
    "UNetModule",
    "VariedBreasts",
]
