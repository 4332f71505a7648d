"""What the commands take as their settings. A config is given by its name, by its keys, or by both."""

from collections.abc import Callable, Mapping
from dataclasses import is_dataclass, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch

from dbt_lightning import config
from dbt_lightning._files import check_output
from dbt_lightning.config import Folder
from dbt_lightning.config.schema import Keys
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Scanner
from dbt_lightning.io.interpretation.tube import changed
from dbt_lightning.models import Method
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Detector, Scan
from dbt_lightning.simulation import VoxelPhantom
from dbt_lightning.xray import XRay


class Choice(NamedTuple):
    """A config's name, its file or its object, and the keys to change. With no base, they change what a scan holds."""

    base: Any
    changes: dict[str, object]


# What may stand for each kind of setting. The command line reads a key's value by these types.
PathOrName = str | PathLike[str]
GeometryLike = Geometry | Scanner | PathOrName | Annotated[Keys, Scanner] | Choice
XRayLike = XRay | PathOrName | Annotated[Keys, XRay] | Choice
DetectorLike = Detector | str | Annotated[Keys, Detector] | Choice
CheckpointLike = PathOrName | Method | torch.nn.Module
"""A checkpoint's file or name, a `Run`, or a model that is already made, perhaps inside a LightningModule."""
MethodLike = CheckpointLike | Keys | Choice
ProjectorLike = Callable[[Geometry], Projector] | Keys
LauncherLike = str | Keys
ScanLike = Scan | PathOrName
VolumeLike = torch.Tensor | np.ndarray | VoxelPhantom | PathOrName


def choice(given: object) -> Choice:
    """A mapping holds the changes, and may name their base: `{"name": "w_al", "kvp": 30}`."""
    if isinstance(given, Mapping):
        return Choice(given.get("name"), without_arrays({key: value for key, value in given.items() if key != "name"}))
    return given if isinstance(given, Choice) else Choice(given, {})


def without_arrays(values: Keys) -> dict[str, object]:
    """With lists and numbers for arrays."""
    return {key: value.tolist() if hasattr(value, "tolist") else value for key, value in values.items()}


def check_scan_output(out: Path | None, overwrite: bool) -> None:
    if out and out.suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"A scan file is HDF5, so out= must end in .h5, and {out} does not.")
    if out:
        check_output(out, overwrite)


def check_resume(resume: str | None, out: Path | None, overwrite: bool) -> None:
    if resume not in (None, "auto") or (resume and (overwrite or not out)):
        raise InputError("resume takes only auto. It needs out=, by which it finds the job, and no overwrite=true.")


def refuse(why: str, **keys: object) -> None:
    """Each of these keys that is set would do nothing."""
    if idle := [key for key, value in keys.items() if value not in (None, False)]:
        raise InputError(f"{idle[0]}= has no effect, since {why}. Remove it.")


def tube_of(given: object, config_dir: Folder, default: str | None = None) -> XRay | dict[str, object]:
    """The tube that is named, or else the keys with which to change a scan's."""
    base, changes = choice(given)
    changes = config.typed(XRay, changes, "xray")
    if (base := base or default) is None:
        return changes
    tube, usual = config.xray(base, config_dir).to_dict(), XRay().to_dict()
    if tube["anode"] is None:  # a file may have set keys, and forgotten its tube
        changes = {key: value for key, value in tube.items() if value != usual[key]} | changes
    return changed(tube, changes)


def beam_of(given: object, config_dir: Folder) -> XRay:
    """The beam to simulate."""
    return config.xray(tube_of(given, config_dir, "ideal"))


def detector_of(given: object, config_dir: Folder, recorded: Detector = Detector()) -> Detector:
    base, changes = choice(given)
    if base is None:
        return replace(recorded, **config.typed(Detector, changes, "detector"))
    return config.detector(base, config_dir, **changes)


def label_of(base: object, otherwise: str) -> str:
    """What to call a config in a message."""
    return Path(base).stem if isinstance(base, str | Path) else otherwise


def recorded(value: object) -> Any:
    """A setting as YAML can hold it."""
    if isinstance(value, Choice):
        value = {"name": value.base, **value.changes} if value.changes else value.base
    if isinstance(value, Mapping):
        return {key: recorded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [recorded(item) for item in value]
    if isinstance(value, PathLike | Geometry):
        return fspath(value) if isinstance(value, PathLike) else value.to_dict()
    if is_dataclass(value) and not isinstance(value, Method):
        return recorded(vars(value))
    if isinstance(value, torch.device):
        return str(value)
    return value if isinstance(value, str | int | float | None) else type(value).__name__
