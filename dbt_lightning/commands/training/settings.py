"""The settings of a training job: as they are given, and as its resolved config holds them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from pathlib import Path

from dbt_lightning import config
from dbt_lightning.commands.settings import Choice, choice
from dbt_lightning.config import Keys, Node
from dbt_lightning.config.words import Interpolation
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Scanner

GROUPS = (
    "experiment", "model", "geometry", "data", "detector", "xray", "loss", "optimizer", "trainer", "logger",
    "callbacks", "module",
)  # fmt: skip
"""The keys whose value chooses a config. conf/train.yaml has the usual choices."""

Changes = dict[str, object]
"""What differs from the defaults, by dotted key."""


@dataclass(kw_only=True)
class Settings:
    """The keys that belong to no group. Their defaults are Hydra's schema, over which an experiment's values go."""

    photons: float | list[float] | None = None
    """Per unbinned pixel in air, or a list to mix. None gives no noise. Left out, it is what suits the data."""
    init: str | Path | None = None
    """Fine-tune from this checkpoint's weights, in a new run."""
    freeze: str | list[str] | None = None
    """The parts of the model that stay fixed."""
    baselines: list[str] | None = None
    """What the result is compared with, each tuned on validation cases. By default fbp, mltr and tv, if they suit."""
    monitor: str | None = None
    """The logged measure that chooses best.ckpt. By default val/psnr_db, or val/loss without labels."""
    monitor_mode: str | None = None
    """min or max, for a measure of your own."""
    checkpoint_every_n_steps: int = 100
    """How often last.ckpt is written."""
    seed: int = 0
    """Determines the first weights and the stream of samples."""
    overwrite: bool = False
    """Whether to replace a run that the folder holds."""


@dataclass(kw_only=True)
class Training(Settings):
    """A job's resolved config. Each group is checked against the class that it configures."""

    freeze: list[str]
    baselines: list[str]
    model: Node
    module: Node | None = None
    projector: Node | None = None
    geometry: Scanner | None
    """None if a DataModule that was given as an object has none."""
    already_binned: int = 1
    """The binning that a geometry had when it was given as an object."""
    data: Node
    detector: Node
    xray: Node
    loss: Node
    optimizer: Node
    trainer: Node
    logger: Node
    callbacks: Node
    out: Path
    objects: list[str] = field(default_factory=list)
    """The parts that were given as Python objects, which no config can make again."""

    def built_geometry(self) -> Geometry:
        assert self.geometry
        return replace(self.geometry.build(), binning=self.geometry.binning * self.already_binned)


@dataclass(frozen=True)
class Tracking:
    """The keys of `logger=wandb`."""

    name: str = "none"
    project: str | None = None
    entity: str | None = None
    tags: list[str] | None = None
    offline: bool = False
    upload_user_images: bool = False


@dataclass(frozen=True)
class DataPaths:
    """Those of the DataModules' keys that are text, even where they look like numbers."""

    folder: Path
    cache_dir: Path
    variable: str


def changes_of(settings: Keys) -> Changes:
    """A mapping sets a group's keys, and its "name" chooses the group's config."""
    changes: Changes = {}
    for key, value in settings.items():
        key = "trainer.max_steps" if key == "max_steps" else key
        if key == "logger" and (value is None or isinstance(value, bool)):  # as Lightning takes them
            changes |= {} if value else {key: "none"}
        elif key in GROUPS and isinstance(value, Mapping | Choice) and "_target_" not in choice(value).changes:
            name, own = choice(value)
            changes |= ({} if name is None else {key: name}) | config.flat(own, f"{key}.")
        else:
            changes |= config.flat({key: value})
    return {key: _plain(key, value) for key, value in changes.items()}


def _plain(key: str, value: object) -> object:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Interpolation | str | int | float | None):
        return value
    if isinstance(value, PathLike):
        return fspath(value)
    if isinstance(value, dict):
        return {name: _plain(key, item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(key, item) for item in value]
    raise InputError(f"{key} takes numbers, text or lists of them, not a {type(value).__name__}.")
