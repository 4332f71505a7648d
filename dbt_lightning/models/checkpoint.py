"""Finding and opening checkpoints. Opening one runs none of its code, and follows no import path in it."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dbt_lightning._warnings import warn
from dbt_lightning.errors import InputError, suggest
from dbt_lightning.geometry import Geometry
from dbt_lightning.io.migrations import migrate_checkpoint
from dbt_lightning.models.base import Reconstructor
from dbt_lightning.models.names import built_in, built_in_class
from dbt_lightning.models.ranges import Ranges, spanning

Contents = dict[str, Any]
"""What a checkpoint file holds, or a part of that, as PyTorch loads it."""

FORMAT_VERSION = 1
KEY = "dbt_lightning"
"""Where a Lightning checkpoint keeps our part: the format version, the model's name and settings, and the geometry and
the ranges that it was trained on."""

PRETRAINED = Path(__file__).parents[1] / "pretrained"

_MOST_PARAMETERS = 2**31


def checkpoint_files(reference: str | Path) -> list[Path]:
    """What a checkpoint file, a run folder, a sweep folder or `pretrained:NAME` stands for."""
    text = str(reference)
    if text.startswith("pretrained:"):
        shipped = {
            path.stem: path for path in PRETRAINED.glob("*") if path.suffix == ".ckpt" or any(path.glob("*.ckpt"))
        }
        name = text.removeprefix("pretrained:")
        if name == "universal":
            raise InputError(
                "pretrained:universal is no longer shipped, since it drew calcifications wrongly. Use "
                "pretrained:universal2. Checkpoints that were trained from it still open, and resume=RUN goes on."
            )
        if name not in shipped:
            raise InputError(f"There is no pretrained model '{name}'. {suggest(name, shipped)}")
        return sorted(shipped[name].glob("*.ckpt"), key=lambda path: (len(path.name), path)) or [shipped[name]]
    path = Path(reference)
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise InputError(f"There is no checkpoint at {path}. Give a .ckpt file, a run folder or pretrained:NAME.")
    for pattern in ("checkpoints/best.ckpt", "checkpoints/last.ckpt", "best.ckpt", "*/checkpoints/best.ckpt", "*.ckpt"):
        if found := sorted(path.glob(pattern)):
            return found
    raise InputError(f"{path} holds no checkpoint yet. Finish that run with `dbt train resume=` and its folder.")


def read_contents(path: Path) -> Contents:
    """All of a checkpoint file."""
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception:  # a damaged archive can fail in any way
        cause = "is damaged"
        with suppress(Exception):
            if torch.serialization.get_unsafe_globals_in_checkpoint(path):  # which only lists their names
                cause = "holds Python objects, which are never loaded"
        raise InputError(f"{path} {cause}, or is not a checkpoint. Use one that `dbt train` wrote.") from None
    if not isinstance(contents, dict) or not isinstance(contents.get(KEY), dict) or "state_dict" not in contents:
        raise InputError(f"{path} is not a dbt-lightning checkpoint: it does not name its model.")
    version = contents[KEY].get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade dbt-lightning."
        )
    migrate(contents)
    return contents


def migrate(contents: Contents) -> None:
    """Bring what an earlier release wrote into today's form, in place."""
    shipped = PRETRAINED / "universal2.ckpt"
    migrate_checkpoint(contents, contents.get(KEY, {}), lambda: read_contents(shipped)["state_dict"])


def trained_on(ours: Contents) -> tuple[Geometry | None, Ranges]:
    """From our part of a checkpoint."""
    geometry = Geometry.from_vectors(**ours["geometry"]) if ours.get("geometry") else None
    return geometry, spanning([ours.get("ranges") or {}])


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    name: str
    settings: Contents
    weights: dict[str, Tensor]
    geometry: Geometry | None
    """What it was trained on."""
    step: int
    ranges: Ranges = field(default_factory=dict)
    """Empty if it does not record them."""

    @classmethod
    def open(cls, reference: str | Path) -> "Checkpoint":
        """Of a suite of denoisers this takes the middle one."""
        files = checkpoint_files(reference)
        if len(files) > 1 and not str(reference).startswith("pretrained:"):
            raise InputError(f"{reference} holds {len(files)} checkpoints. Name one, such as {files[0]}.")
        path = files[len(files) // 2]
        contents = read_contents(path)
        try:
            ours = contents[KEY]
            if ours.get("trained_as"):
                warn(
                    f"{path.name} holds a {ours['trained_as']}, which now runs as {ours['model']}: with its own coarse "
                    "stage and the shipped fine stage. Its volumes differ from those of the release that trained it."
                )
            weights = {k.removeprefix("model."): v for k, v in contents["state_dict"].items() if k.startswith("model.")}
            step, (geometry, ranges) = contents.get("global_step", 0), trained_on(ours)
            return cls(path, str(ours["model"]), dict(ours["settings"]), weights, geometry, step, ranges)
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"{path} is damaged: its description of the model is incomplete ({error}).") from None

    def build(self, kind: type[Reconstructor] | None = None, /, **changes: object) -> Reconstructor:
        """The model with these weights. Its class is by default the built-in one of its name."""
        kind = kind or built_in_class(self.name)
        try:
            if self.name in built_in():
                _check_size(kind, self.settings | changes, self.weights)
            model = kind(**self.settings | changes).float()  # whatever the caller's default type is
            model.load_state_dict(self.weights)
        except (TypeError, RuntimeError, OverflowError) as error:
            reason = str(error).splitlines()[:2][-1].strip()[:200]
            raise InputError(
                f"The weights in {self.path} do not fit a {self.name} with these settings: {reason}"
            ) from None
        model.trained_on, model.trained_ranges = self.geometry, self.ranges
        return model.eval()


def _check_size(kind: type[Reconstructor], settings: Contents, weights: dict[str, Tensor]) -> None:
    """Settings may not ask for far more than the file holds."""
    held = sum(value.numel() for value in weights.values())
    keys = "iterations", "rounds", "hidden_layers", "layers", "units", "blocks", "depth"
    counts = [settings.get(key, 1) for key in keys]
    if max(counts) <= len(weights):
        with torch.device("meta"):
            if sum(p.numel() for p in kind(**settings).parameters()) <= min(4 * held, _MOST_PARAMETERS):
                return
    raise RuntimeError("they ask for a larger network than the file holds")


def load_model(checkpoint: str | Path, model_class: type[Reconstructor] | None = None) -> Reconstructor:
    """The trained model in a checkpoint file, a run folder or `pretrained:NAME`.

    Called on a scan, it runs at its own voxel size and warns as `reconstruct` does, but corrects nothing. Give the
    class of a model of your own.
    """
    return Checkpoint.open(checkpoint).build(model_class)
