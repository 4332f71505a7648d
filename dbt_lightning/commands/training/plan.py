"""From Hydra overrides and ready objects to the resolved config of one training job."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dbt_lightning import config
from dbt_lightning.commands.training.agent import from_an_agent
from dbt_lightning.commands.training.folder import RunFolder
from dbt_lightning.commands.training.objects import Objects
from dbt_lightning.config import key_of, value_of
from dbt_lightning.config.methods import class_in, model_class, open_checkpoint
from dbt_lightning.config.targets import check_stored, targets_in
from dbt_lightning.errors import InputError, suggest
from dbt_lightning.geometry import Geometry, Scanner

WITH_TARGETS = ("callbacks", "logger", "module", "optimizer", "loss", "projector")
"""The groups whose `_target_`s a run's config keeps. It names its model and its data only by their configs."""

_LAPTOP_VOXEL_MM = 1.25
_LAPTOP_ACROSS = {"2d": 256, "orbit": 128}
_FINE_TUNING_RATE = 0.3  # of the learning rate from scratch
_FINE_TUNING_RAMP = 100
_VALIDATIONS = 5
_AS_IT_BEGAN = ("baselines", "optimizer.ramp_steps")  # defaults that a stored run may have had otherwise
_GROUP_HINTS = ("geometry", "data", "loss")
_NULL_TAKES_THE_HINT = ("optimizer.lr", "trainer.max_steps", "geometry.binning", "data.batch_size", "data.reuse")
_BASE_OF_A_TARGET = {"logger": "none", "optimizer": "torch"}
_RESUME_MAY_CHANGE = (
    "trainer", "logger", "callbacks", "checkpoint_every_n_steps", "data.num_workers", "data.cache_dir", "data.cache_gb",
    "data.folder",
)  # fmt: skip


@dataclass(kw_only=True)
class Training:
    """The top level of a job's config. Each group is checked against the class that it configures."""

    model: dict[str, Any]
    module: dict[str, Any] | None = None
    projector: dict[str, Any] | None = None
    monitor: str | None = None
    monitor_mode: str | None = None
    geometry: Scanner | None
    """None if a DataModule that was given as an object has none."""
    already_binned: int = 1
    """The binning that a geometry had when it was given as an object."""
    data: dict[str, Any]
    detector: dict[str, Any]
    xray: dict[str, Any]
    photons: float | list[float] | None
    loss: dict[str, Any]
    optimizer: dict[str, Any]
    trainer: dict[str, Any]
    logger: dict[str, Any]
    callbacks: dict[str, Any]
    baselines: list[str]
    init: str | None
    freeze: list[str]
    checkpoint_every_n_steps: int
    seed: int
    out: Path
    overwrite: bool
    objects: list[str] = field(default_factory=list)
    """The parts that were given as Python objects, which no config can make again."""

    def built_geometry(self) -> Geometry:
        assert self.geometry
        return replace(self.geometry.build(), binning=self.geometry.binning * self.already_binned)


@dataclass(frozen=True)
class Plan:
    """All that a job needs."""

    values: dict[str, Any]
    """The resolved config, as config.yaml holds it."""
    resume: bool = False
    overrides: Sequence[str] = ()
    """What differs from the defaults. A run is named after it."""
    config_dir: Path | None = None
    objects: Objects = field(default_factory=Objects)

    @property
    def keys(self) -> set[str]:
        return set(map(key_of, self.overrides))


def make(overrides: Sequence[str], config_dir: config.Folder = None, objects: Objects | None = None) -> Plan:
    """The plan of a new run or, with `resume=`, of one that goes on."""
    objects, folder = objects or Objects(), config.config_folder(config_dir)
    if sweeps_only := {"launcher", "search"} & set(map(key_of, overrides)):
        raise InputError(f"{min(sweeps_only)}= is for sweeps. Add -m, which also works for a single job.")
    overrides = from_an_agent(overrides)
    resume = value_of("resume", overrides)
    if resume == "auto" and (value_of("out", overrides) or not RunFolder(Path(resume)).is_started):
        return _started_or_resumed([o for o in overrides if key_of(o) != "resume"], folder, objects)
    if resume not in (None, "", "null"):
        return Plan(_resumed(Path(str(resume)), overrides, folder, objects), True, overrides, folder, objects)
    return Plan(resolve(overrides, folder, objects), False, overrides, folder, objects)


def _started_or_resumed(overrides: Sequence[str], config_dir: Path | None, objects: Objects) -> Plan:
    """`resume=auto`: the same command starts its run, or goes on with it."""
    values = resolve(overrides, config_dir, objects)
    if not values["out"] or values["overwrite"]:
        raise InputError("resume=auto needs out=RUN, by which it finds the run again, and no overwrite=true.")
    run = RunFolder(Path(str(values["out"])))
    if run.is_started:
        values = as_it_began(values, run.read_config(), overrides)
    if run.is_started and (
        changed := differences(values, run.read_config(), ("out", "overwrite", *_RESUME_MAY_CHANGE))
    ):
        raise InputError(
            f"{run.path} holds a run with other settings ({', '.join(changed)}). Choose another out=, or go on with "
            f"its own by resume={run.path}."
        )
    return Plan(values, run.is_ours, overrides, config_dir, objects)


def with_implied(overrides: Sequence[str], config_dir: Path | None, objects: Objects | None = None) -> list[str]:
    """The overrides and the choices that they imply. Lightning's keys and a `_target_` need no +."""
    keys, init = set(map(key_of, overrides)), value_of("init", overrides)
    implied = [f"{g}={base}" for g, base in _BASE_OF_A_TARGET.items() if f"{g}._target_" in keys and g not in keys]
    implied += ["optimizer=torch"] if objects and objects.optimizer else []
    swept = init is not None and "," in init and not Path(init).exists()
    if init not in (None, "", "null") and not swept and not {"model", "experiment"} & keys:  # noqa: SIM102
        if objects is None or "model" not in objects.nodes:
            name = open_checkpoint(str(init)).name
            model_class(name, config_dir)  # which says so if its config is missing
            implied.append(f"model={name}")
    losses = [key.removesuffix("_target_") for key in keys if key.startswith("loss.") and key.endswith("._target_")]
    open_keys = "trainer.", "projector.", "detector.", *losses
    return implied + [
        f"++{o}" if o[0] not in "+~" and (o.startswith(open_keys) or key_of(o).endswith("._target_")) else o
        for o in overrides
    ]


def resolve(overrides: Sequence[str], config_dir: Path | None = None, objects: Objects | None = None) -> dict[str, Any]:
    """The config of a new run, with what its model, its data and its parent suggest for the keys that are not set."""
    objects = objects or Objects()
    if objects.like or value_of("like", overrides) not in (None, "", "null"):
        from dbt_lightning.commands.training.like import like_a_scan

        overrides, objects = like_a_scan(overrides, config_dir, objects)
    keys = set(map(key_of, overrides))
    objects.check(keys)
    if reserved := [key for key in keys if key.split(".")[0] in ("hints", "objects", "already_binned")]:
        raise InputError(f"{reserved[0]} is set by `dbt train` itself. `--cfg job` shows the keys that you can set.")
    overrides = with_implied(overrides, config_dir, objects)
    composed = _composed(overrides, config_dir, objects)
    values = composed | objects.nodes
    hints = values.pop("hints")
    if objects.like:
        values["geometry"] = values["geometry"] | {"binning": composed["geometry"]["binning"] or hints["binning"]}
    for key, example in (("resume", "RUN"), ("like", "SCAN")):
        if values.pop(key):
            raise InputError(f"{key} is set in a config file. Give it on the command line, as {key}={example}.")
    for key in (*_NULL_TAKES_THE_HINT, "baselines", *{"photons"} - keys):
        group, _, name = key.rpartition(".")
        if (group or name) not in objects.nodes and (node := values[group] if group else values).get(name) is None:
            node[name] = hints[name]
    for group in {"model", "data"} - set(objects.nodes):
        values[group].pop("training", None)
        own = config.named_config(group, values[group]["name"], config_dir).get("_target_")
        if values[group].pop("_target_", None) != own:
            raise InputError(
                f"{group}._target_ cannot change, since a run knows its {group} by the name of its config. Put the "
                f"class in a {group}/NAME.yaml of your own, and give {group}=NAME with --config-dir."
            )
    if values["init"] and "model" not in objects.nodes:
        _adopt_parent(values, keys)
    if values["init"] and "optimizer" not in objects.nodes and values["optimizer"].get("ramp_steps") is None:
        values["optimizer"]["ramp_steps"] = _FINE_TUNING_RAMP
    if "data.split" not in keys and keys & {"data.phantoms", "data.folds", "data.val_cases", "data.test_cases"}:
        _undo_split(values["data"], keys)
    values["loss"] = {term: weight for term, weight in values["loss"].items() if weight is not None}
    values["loss"].setdefault("name", "sum")
    _set_length(values["trainer"])
    freeze = values["freeze"]
    values["freeze"] = [freeze] if isinstance(freeze, str) else [str(part) for part in freeze or []]
    return values


def _composed(overrides: list[str], config_dir: Path | None, objects: Objects) -> dict[str, Any]:
    """The config with its `hints` filled in. Hydra composes it again only if the model chooses a group's config."""
    keys = set(map(key_of, overrides))
    # Which keys the data has is known only once it is chosen.
    early = [o for o in overrides if not key_of(o).startswith("data.") or key_of(o).startswith("data.training")]
    first = config.compose("train", early, config_dir)
    with config.explained("train", overrides, config_dir):
        model, data, known = (config.to_container(first[key], complete=False) for key in ("model", "data", "hints"))
        scanner, init = config.to_container(first.geometry), first.init
    if "model" in objects.nodes:
        of_model = dict(getattr(objects.model, "training_hints", {}))
    else:
        of_model = dict(getattr(class_in(model, "model"), "training_hints", {})) | (model.get("training") or {})
    if of_model.get("geometry") and not {"geometry", "experiment"} & (keys | set(objects.nodes)):
        return _composed([*overrides, f"geometry={of_model['geometry']}"], config_dir, objects)

    own_loss = "_target_" in first.loss
    scanner = objects.nodes.get("geometry", scanner)
    geometry = scanner and config.scanner(scanner, binning=1).build()
    chosen = [f"loss={of_model.get('loss', 'mse')}"] if first.loss.get("name") == "auto" and not own_loss else []
    if data["name"] == "auto" and "data" not in objects.nodes:
        name = of_model.get("data") or _data_for(geometry, objects.like is not None)
        chosen.append(f"data={name}")
        data = config.named_config("data", name, config_dir) | data | {"name": name}
    if geometry and geometry.is_2d:
        of_model.pop("reuse", None)  # it counts the slices cut from a volume, and here a phantom gives only one
    hints = (data.get("training") or {}) | of_model
    if unknown := set(hints) - {*known, *_GROUP_HINTS}:
        raise InputError(
            f"There is no training hint '{min(unknown)}'. {suggest(min(unknown), [*_GROUP_HINTS, *known])}"
        )
    hints = {key: hints.get(key, default) for key, default in known.items()}
    hints["lr"] *= _FINE_TUNING_RATE if init else 1
    hints["baselines"] = hints["baselines"] or (["fbp", "tv"] if geometry and geometry.is_ct else ["fbp", "mltr", "tv"])
    if geometry:
        hints["binning"] = 1 if data["name"] == "scan_folder" else hints["binning"] or _laptop_binning(geometry)
    if isinstance(epochs := first.trainer.get("max_epochs"), int) and epochs > 0:
        hints["max_steps"] = -1
    final = config.compose("train", overrides + chosen, config_dir) if chosen or early != overrides else first
    with config.explained("train", overrides, config_dir):
        final.hints = hints
        return config.to_container(final)


def _undo_split(data: dict[str, Any], keys: set[str]) -> None:
    """Counts that were typed win over an experiment's `split`."""
    if split := data.get("split"):
        counts = {"phantoms": sum(split), "val_cases": split[1], "test_cases": split[2], "split": None}
        data |= {name: count for name, count in counts.items() if f"data.{name}" not in keys}


def _set_length(trainer: dict[str, Any]) -> None:
    if not isinstance(trainer["max_steps"], int) or trainer["max_steps"] == 0 or trainer["max_steps"] < -1:
        raise InputError(f"trainer.max_steps must be a whole number of at least 1, not {trainer['max_steps']!r}.")
    if trainer.get("val_check_interval") is None and not trainer.get("check_val_every_n_epoch"):
        trainer["val_check_interval"] = min(max(trainer["max_steps"] // _VALIDATIONS, 50), 1000)


def _adopt_parent(values: dict[str, Any], keys: set[str]) -> None:
    """The checkpoint's settings stand, except where an override, or an experiment's slices or stage, differs.

    They do not go through Hydra, which would resolve any interpolation in them.
    """
    parent = open_checkpoint(values["init"])
    if parent.name == values["model"]["name"]:
        kept = keys | ({"model.slices", "model.trains"} if "experiment" in keys else set())
        values["model"] |= {k: v for k, v in config.settings_in(parent.settings).items() if f"model.{k}" not in kept}


def _laptop_binning(geometry: Geometry) -> int:
    if geometry.is_2d or geometry.is_ct:
        return math.ceil(geometry.volume_shape[2] / _LAPTOP_ACROSS["2d" if geometry.is_2d else "orbit"])
    return max(int(_LAPTOP_VOXEL_MM / geometry.voxel_mm[2]), 1)


def _data_for(geometry: Geometry, is_users: bool) -> str:
    """A user's scan has a volume just deep enough for its own breast, and the model must suit others too."""
    volumes = "clinical_breasts" if is_users else "dbt_volumes"
    return "breast_ct" if geometry.is_ct else "coronal_slices" if geometry.is_2d else volumes


def _may_change(key: str) -> bool:
    return key != "trainer" and any(f"{key}.".startswith(f"{free}.") for free in _RESUME_MAY_CHANGE)


def _resumed(folder: Path, overrides: Sequence[str], config_dir: Path | None, objects: Objects) -> dict[str, Any]:
    """The run's own config, with the few changes that leave it the same run."""
    values = RunFolder(folder).read_config()
    stored = targets_in(values)
    changes = {key_of(o): config.parsed_value(o) for o in overrides if key_of(o) != "resume"}
    for key, value in sorted(changes.items()):  # a group's choice comes before its keys
        if key in stored and stored[key] == value:
            continue
        if not _may_change(key):
            raise InputError(
                f"resume= goes on with the run's own config, so {key} cannot change. For a new run from its weights, "
                f"use init={folder}."
            )
        if key in ("logger", "callbacks"):
            values[key] = config.resolved("train", [o for o in overrides if key_of(o) == key], config_dir)[key]
            continue
        *groups, name = key.split(".")
        node = values
        for group in groups:
            if not isinstance(node := node.setdefault(group, {}), dict):
                raise InputError(f"There is no key {key} in {folder / 'config.yaml'}.")
        node[name] = value
    check_stored({group: values.get(group) for group in WITH_TARGETS}, overrides, config_dir)
    objects.check_resumed(values, folder)
    _set_length(values["trainer"])
    return values | {"out": str(folder), "overwrite": False}


def as_it_began(values: dict[str, Any], stored: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """A command that goes on with its run keeps that run's own defaults, whichever release chose them."""
    values = copy.deepcopy(values)
    for key in set(_AS_IT_BEGAN) - set(map(key_of, overrides)):
        group, _, name = key.rpartition(".")
        new, old = (node[group] if group else node for node in (values, stored))
        new.pop(name, None)
        new |= {name: old[name]} if name in old else {}
    return values


def differences(values: dict[str, Any], stored: dict[str, Any], free: Sequence[str]) -> list[str]:
    """The keys, other than the `free` ones, in which two configs differ. A key that one lacks counts as null."""

    def flat(node: dict[str, Any], prefix: str = "") -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, value in node.items():
            if f"{prefix}{name}" not in free:
                found |= flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {f"{prefix}{name}": value}
        return found

    new, old = flat(values), flat(stored)
    return [key for key in new | old if new.get(key) != old.get(key)]
