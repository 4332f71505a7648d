"""The classes of torch-radon (Ronchetti 2020), versions 1 and 2, on our kernels. See docs/guides/torch-radon.md.

Lengths are in the caller's own unit, and angles in radians.
"""

from dbt_lightning.compat.torch_radon import shearlet, solvers
from dbt_lightning.compat.torch_radon.filtering import FourierFilters
from dbt_lightning.compat.torch_radon.radon import BaseRadon, ConeBeam, FanBeam, ParallelBeam, Radon, RadonFanbeam
from dbt_lightning.compat.torch_radon.volumes import Volume2D, Volume3D

__all__ = [
    "BaseRadon", "ConeBeam", "FanBeam", "FourierFilters", "ParallelBeam", "Radon", "RadonFanbeam", "Volume2D",
    "Volume3D", "shearlet", "solvers",
]  # fmt: skip
