"""Phantoms, and the scans that a scanner would make of them."""

from dbt_lightning.physics.tissues import Tissue
from dbt_lightning.simulation.acquisition import DEFAULT_PHOTONS, simulate
from dbt_lightning.simulation.breast import case_seed, random_breast
from dbt_lightning.simulation.compression.breast import CompressedBreast
from dbt_lightning.simulation.insertion import insert_lesions
from dbt_lightning.simulation.lesion_generators import HeldOutLesionGenerator, LesionGenerator
from dbt_lightning.simulation.phantom import Phantom, VoxelPhantom
from dbt_lightning.simulation.slab import QualityPhantom

__all__ = [
    "DEFAULT_PHOTONS", "CompressedBreast", "HeldOutLesionGenerator", "LesionGenerator", "Phantom", "QualityPhantom",
    "Tissue", "VoxelPhantom", "case_seed", "insert_lesions", "random_breast", "simulate",
]  # fmt: skip
