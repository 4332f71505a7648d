"""Learned and classical reconstruction for digital breast tomosynthesis. Research software, not a medical device."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dbt_lightning.commands.align import align
    from dbt_lightning.commands.benchmark import benchmark
    from dbt_lightning.commands.calibrate import calibrate
    from dbt_lightning.commands.check import check
    from dbt_lightning.commands.compress import compress
    from dbt_lightning.commands.density import density
    from dbt_lightning.commands.dose import dose
    from dbt_lightning.commands.evaluate import evaluate
    from dbt_lightning.commands.inspect import inspect
    from dbt_lightning.commands.read_scan import read_scan
    from dbt_lightning.commands.reconstruct import reconstruct
    from dbt_lightning.commands.scanner import scanner
    from dbt_lightning.commands.simulate import simulate
    from dbt_lightning.commands.training.run import Run, train
    from dbt_lightning.commands.trial import trial
    from dbt_lightning.geometry import Geometry
    from dbt_lightning.projector import Projector
    from dbt_lightning.scan import Scan
    from dbt_lightning.xray import XRay

__version__ = "0.1.0"
__all__ = [
    "Geometry", "Projector", "Run", "Scan", "XRay",
    "align", "benchmark", "calibrate", "check", "compress", "density", "dose", "evaluate", "inspect", "read_scan",
    "reconstruct", "scanner", "simulate", "train", "trial",
]  # fmt: skip

_VALUES = ("Geometry", "Projector", "Scan", "XRay")


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `dbt --help` does not wait for PyTorch, nor the projector for Hydra or Lightning.
    if name in ("Run", "train"):
        return getattr(import_module(f"{__name__}.commands.training.run"), name)
    if name in __all__:  # each is in the module of its own name
        return getattr(import_module(f"{__name__}.{'' if name in _VALUES else 'commands.'}{name.lower()}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
