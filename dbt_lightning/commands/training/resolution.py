"""The config of a new run: Hydra's composition, the user's changes, and what the model and the data suggest."""

import inspect
import math
from dataclasses import fields
from pathlib import Path

from dbt_lightning import config
from dbt_lightning._warnings import quietly
from dbt_lightning.commands.read_scan import READING_KEYS
from dbt_lightning.commands.settings import refuse
from dbt_lightning.commands.training.objects import Objects
from dbt_lightning.commands.training.settings import GROUPS, Changes, Settings
from dbt_lightning.config import Node, targets
from dbt_lightning.config.methods import class_in, model_class, open_checkpoint
from dbt_lightning.errors import InputError, suggest
from dbt_lightning.geometry import Geometry, Scanner
from dbt_lightning.io import ScanOptions, find_subjects, read_scan

_LAPTOP_VOXEL_MM = 1.25
_LAPTOP_ACROSS = {"2d": 256, "orbit": 128}
_FINE_TUNING_RATE = 0.3  # of the learning rate from scratch
_FINE_TUNING_RAMP = 100
_FINE_BAND_ROWS = 64  # where a parent's voxels are too fine for a laptop to train on whole volumes
_VALIDATIONS = 5
_GROUP_HINTS = ("geometry", "data", "loss")
_OPTIONAL = ("experiment", "module", "callbacks")
_NULL_TAKES_THE_HINT = ("optimizer.lr", "trainer.max_steps", "geometry.binning", "data.batch_size", "data.reuse")
_BASE_OF_A_TARGET = {"logger": "none", "optimizer": "torch"}
_CLASSES = {
    "geometry": "dbt_lightning.geometry.Scanner",
    "detector": "dbt_lightning.detector.Detector",
    "xray": "dbt_lightning.xray.XRay",
    "trainer": "pytorch_lightning.Trainer",
    "optimizer": "dbt_lightning.training.optimization.Optimization",
    "logger": "dbt_lightning.commands.training.settings.Tracking",
}
"""What a group's keys are the arguments of, where no `_target_` says. Some of these take seconds to import."""


def resolve(changes: Changes, config_dir: Path | None = None, objects: Objects | None = None) -> Node:
    """The config of a new run, with what its model, its data and its parent suggest for the keys that are not set."""
    objects = objects or Objects()
    if objects.like or changes.get("like"):
        from dbt_lightning.commands.training.like import like_a_scan

        changes, objects = like_a_scan(changes, config_dir, objects)
    refuse("there is no like=SCAN to read", **{key: key in changes for key in READING_KEYS - set(GROUPS)})
    objects.check(set(changes))
    draft = composed(changes, config_dir, objects)
    draft.set("hints", hints := _hints(draft, objects))
    values = draft.resolved() | objects.nodes
    if objects.like:
        values["geometry"] = values["geometry"] | {"binning": draft.get("geometry.binning") or hints["binning"]}
    del values["hints"]
    for key, example in (("resume", "RUN"), ("like", "SCAN")):
        if values.pop(key, None):
            raise InputError(f"{key} is set in a config file. Give it on the command line, as {key}={example}.")
    for key in (*_NULL_TAKES_THE_HINT, "baselines", *{"photons"} - set(changes)):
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
        _adopt_parent(values, set(changes))
    if values["init"] and "optimizer" not in objects.nodes and values["optimizer"].get("ramp_steps") is None:
        values["optimizer"]["ramp_steps"] = _FINE_TUNING_RAMP
    _undo_split(values["data"], set(changes))
    values["loss"] = {term: weight for term, weight in values["loss"].items() if weight is not None}
    values["loss"].setdefault("name", "sum")
    set_length(values["trainer"])
    freeze = values["freeze"]
    values["freeze"] = [freeze] if isinstance(freeze, str) else [str(part) for part in freeze or []]
    return values


def composed(changes: Changes, config_dir: Path | None, objects: Objects) -> config.Draft:
    """conf/train.yaml with the changes, whose keys are checked.

    An experiment may choose the model, and the model other groups' configs. Only then does Hydra compose twice.
    """
    chosen = {key: value for key, value in changes.items() if key in GROUPS or key.startswith("+")}
    values = {key: value for key, value in changes.items() if key not in chosen}
    chosen = _implied(changes, config_dir, objects) | chosen
    draft = _draft(chosen, values, config_dir)
    if suggested := _suggested_configs(draft, chosen, objects, config_dir):
        draft = _draft(chosen | suggested, values, config_dir)
    for key in values:
        _check_key(key, draft)
    return draft


def _draft(chosen: Changes, values: Changes, config_dir: Path | None) -> config.Draft:
    schema = {"geometry": config.defaults_of(Scanner)} | {each.name: each.default for each in fields(Settings)}
    config.store_schema("train", schema | {"projector": None, "out": None})
    for group in (group for group, name in chosen.items() if not name and group not in _OPTIONAL):
        raise InputError(f"{group}= needs the name of a config. {suggest('', config.choices(group, config_dir))}")
    chosen = {group: name or [] for group, name in chosen.items() if name or group == "callbacks"}
    return config.Draft("train", chosen, values, config_dir)


def _implied(changes: Changes, config_dir: Path | None, objects: Objects) -> Changes:
    """The configs that other keys choose: a checkpoint its model's, and a class one that names no other."""
    implied: Changes = {group: base for group, base in _BASE_OF_A_TARGET.items() if f"{group}._target_" in changes}
    implied |= {"optimizer": "torch"} if objects.optimizer else {}
    if changes.get("init") and not {"model", "experiment"} & {*changes, *objects.nodes}:
        implied["model"] = name = open_checkpoint(str(changes["init"])).name
        model_class(name, config_dir)  # which says so if its config is missing
    return implied


def _suggested_configs(draft: config.Draft, chosen: Changes, objects: Objects, config_dir: Path | None) -> Changes:
    hints, suggested = _model_hints(draft, objects), Changes()
    if hints.get("geometry") and not {"geometry", "experiment"} & {*chosen, *objects.nodes}:
        suggested["geometry"] = hints["geometry"]
    if draft.get("loss.name") == "auto" and not draft.get("loss._target_"):
        suggested["loss"] = hints.get("loss", "mse")
    if draft.get("data.name") == "auto" and "data" not in objects.nodes:
        is_suggested = "geometry" in suggested
        geometry = config.scanner(hints["geometry"], config_dir).build() if is_suggested else _geometry(draft, objects)
        suggested["data"] = hints.get("data") or _data_for(geometry, objects.like is not None)
    return suggested


def _check_key(key: str, draft: config.Draft) -> None:
    """A key that no config has must be an argument of its group's class, so that it needs no +."""
    parent, _, name = key.rpartition(".")
    is_argument = parent == "geometry" or (parent == "logger" and draft.get("logger._target_"))
    if name == "name" and parent in GROUPS and not is_argument:
        raise InputError(f"{key} is the name of the chosen config. Choose another with {parent}=NAME.")
    known = draft.keys_of(parent)
    if not parent or name in (*known, "name", "_target_") or parent.endswith(".training"):
        return
    if target := draft.get(f"{parent}._target_") or _CLASSES.get(parent):
        kind = targets.factory({"_target_": target}, parent, object).func
        arguments = inspect.signature(kind).parameters
        if any(each.kind is each.VAR_KEYWORD for each in arguments.values()) and not hasattr(kind, "built_from"):
            return
        known |= {*arguments, *config.annotations_of(kind), *["weight"] * key.startswith("loss.")}
    if known and name not in known:
        raise InputError(f"There is no key {key}. {suggest(key, (f'{parent}.{each}' for each in known))}")


def _geometry(draft: config.Draft, objects: Objects) -> Geometry | None:
    """Unbinned. A DataModule that was given as an object may have none."""
    scanner = objects.nodes.get("geometry", draft.get("geometry"))
    return config.scanner(scanner, binning=1).build() if scanner else None


def _model(draft: config.Draft, objects: Objects) -> object:
    """The model that was given, or else the class of its config."""
    if "model" in objects.nodes:
        return objects.model
    return class_in({key: draft.get(f"model.{key}") for key in ("name", "_target_")}, "model")


def _model_hints(draft: config.Draft, objects: Objects) -> Node:
    hints = dict(getattr(_model(draft, objects), "training_hints", {}))
    return hints if "model" in objects.nodes else hints | (draft.get("model.training") or {})


def _hints(draft: config.Draft, objects: Objects) -> Node:
    """The `hints` of conf/train.yaml, with the data's and then the model's in their place."""
    usual, geometry, of_model = draft.get("hints"), _geometry(draft, objects), _model_hints(draft, objects)
    if geometry and geometry.is_2d:
        of_model.pop("reuse", None)  # it counts the slices cut from a volume, and here a phantom gives only one
    hints = (draft.get("data.training") or {}) | of_model
    if unknown := set(hints) - {*usual, *_GROUP_HINTS}:
        raise InputError(
            f"There is no training hint '{min(unknown)}'. {suggest(min(unknown), [*_GROUP_HINTS, *usual])}"
        )
    hints = {key: hints.get(key, default) for key, default in usual.items()}
    hints["lr"] *= _FINE_TUNING_RATE if draft.get("init") else 1
    hints["baselines"] = hints["baselines"] or (["fbp", "tv"] if geometry and geometry.is_ct else ["fbp", "mltr", "tv"])
    if geometry:
        has_its_own = draft.get("data.name") == "scan_folder"
        hints["binning"] = 1 if has_its_own else hints["binning"] or _laptop_binning(geometry)
        is_open = draft.get("geometry.binning") is None and (objects.like or "geometry" not in objects.nodes)
        if is_open and (voxel_mm := _parents_voxel_mm(draft, objects)):
            folder = draft.get("data.folder") if has_its_own else None
            trained = _first_geometry(Path(folder)) if folder else geometry
            binning = max(round(voxel_mm / trained.voxel_mm[2]), 1)
            if binning < hints["binning"]:
                hints["band_rows"] = hints["band_rows"] or _FINE_BAND_ROWS
            hints["binning"] = binning
    if isinstance(epochs := draft.get("trainer.max_epochs"), int) and epochs > 0:
        hints["max_steps"] = -1
    return hints


def _parents_voxel_mm(draft: config.Draft, objects: Objects) -> float | None:
    """The width of the voxels that the weights of `init=` know. None if any will do."""
    if not draft.get("init") or getattr(_model(draft, objects), "takes_any_voxels", False):
        return None
    geometry = open_checkpoint(draft.get("init")).geometry
    return geometry.voxel_mm[2] if geometry else None


def _first_geometry(folder: Path) -> Geometry:
    with quietly():
        return read_scan(next(iter(find_subjects(folder).values()))[0], None, ScanOptions()).geometry


def _undo_split(data: Node, keys: set[str]) -> None:
    """Counts that were typed win over an experiment's `split`."""
    is_typed = keys & {"data.phantoms", "data.folds", "data.val_cases", "data.test_cases"}
    if (split := data.get("split")) and is_typed and "data.split" not in keys:
        counts = {"phantoms": sum(split), "val_cases": split[1], "test_cases": split[2], "split": None}
        data |= {name: count for name, count in counts.items() if f"data.{name}" not in keys}


def set_length(trainer: Node) -> None:
    if not isinstance(trainer["max_steps"], int) or trainer["max_steps"] == 0 or trainer["max_steps"] < -1:
        raise InputError(f"trainer.max_steps must be a whole number of at least 1, not {trainer['max_steps']!r}.")
    if trainer.get("val_check_interval") is None and not trainer.get("check_val_every_n_epoch"):
        trainer["val_check_interval"] = min(max(trainer["max_steps"] // _VALIDATIONS, 50), 1000)


def _adopt_parent(values: Node, keys: set[str]) -> None:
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


def _data_for(geometry: Geometry | None, is_users: bool) -> str:
    """A user's scan has a volume just deep enough for its own breast, and the model must suit others too."""
    volumes = "clinical_breasts" if is_users else "dbt_volumes"
    assert geometry
    return "breast_ct" if geometry.is_ct else "coronal_slices" if geometry.is_2d else volumes
