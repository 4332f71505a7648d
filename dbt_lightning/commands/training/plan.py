"""Whether a training job starts a run or goes on with one, and with which config."""

import copy
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dbt_lightning import config
from dbt_lightning.commands.training.agent import trial_id
from dbt_lightning.commands.training.folder import RunFolder
from dbt_lightning.commands.training.objects import Objects
from dbt_lightning.commands.training.resolution import composed, resolve, set_length
from dbt_lightning.commands.training.settings import Changes
from dbt_lightning.config import Node
from dbt_lightning.config.targets import check_stored, targets_in
from dbt_lightning.errors import InputError

_WITH_TARGETS = ("callbacks", "logger", "module", "optimizer", "loss", "projector")
"""The groups whose `_target_`s a run's config keeps. It names its model and its data only by their configs."""

_AS_IT_BEGAN = ("baselines", "optimizer.ramp_steps")  # defaults that a stored run may have had otherwise
_RESUME_MAY_CHANGE = (
    "trainer", "logger", "callbacks", "checkpoint_every_n_steps", "data.num_workers", "data.cache_dir", "data.cache_gb",
    "data.folder",
)  # fmt: skip


@dataclass(frozen=True)
class Plan:
    """All that a job needs."""

    values: Node
    """The resolved config, as config.yaml holds it."""
    resume: bool = False
    changes: Changes = field(default_factory=dict)
    config_dir: Path | None = None
    objects: Objects = field(default_factory=Objects)
    names_its_run: bool = False
    """Whether the user named the run to go on with. Otherwise it must be the very run that a fresh start would give."""

    @property
    def overrides(self) -> list[str]:
        """The changes that say what the run is, as they could be typed. It is named after them."""
        return [
            f"{key}={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}".replace('"', "")
            for key, value in self.changes.items()
            if key not in ("out", "overwrite")
        ]


def make(changes: Changes, config_dir: config.Folder = None, objects: Objects | None = None) -> Plan:
    """The plan of a new run or, with `resume=`, of one that goes on."""
    objects, folder, changes = objects or Objects(), config.config_folder(config_dir), dict(changes)
    if changes.get("out") and (trial := trial_id()):  # an agent gives all its trials the same
        changes["out"] = str(Path(str(changes["out"]), trial))
    resume = changes.pop("resume", None)
    if resume and (resume != "auto" or (not changes.get("out") and RunFolder(Path("auto")).is_started)):
        values = _resumed(Path(str(resume)), changes, folder, objects)
        return Plan(values, True, changes, folder, objects, names_its_run=True)
    values = resolve(changes, folder, objects)
    if not resume:
        return Plan(values, False, changes, folder, objects)
    if not values["out"] or values["overwrite"]:
        raise InputError("resume=auto needs out=RUN, by which it finds the run again, and no overwrite=true.")
    run = RunFolder(Path(str(values["out"])))
    if run.is_started:
        advice = f"go on with its own by resume={run.path}"
        values = going_on(run, values, changes, ("out", "overwrite", *_RESUME_MAY_CHANGE), advice)
    return Plan(values, run.is_ours, changes, folder, objects)


def going_on(run: RunFolder, values: Node, changes: Changes, free: Sequence[str], advice: str) -> Node:
    """The config of a command that goes on with its run, from which it may differ only in the `free` keys.

    It keeps that run's own defaults, whichever release chose them. A key that one of them lacks counts as null.
    """
    values, stored = copy.deepcopy(values), run.read_config()
    for key in set(_AS_IT_BEGAN) - set(changes):
        group, _, name = key.rpartition(".")
        ours, its = (node[group] if group else node for node in (values, stored))
        ours.pop(name, None)
        ours |= {name: its[name]} if name in its else {}
    new, old = config.flat(values), config.flat(stored)
    if changed := [key for key in new | old if new.get(key) != old.get(key) and not _is_among(key, free)]:
        raise InputError(
            f"{run.path} holds a run with other settings ({', '.join(changed)}). Choose another out=, or {advice}."
        )
    return values


def _is_among(key: str, groups: Sequence[str]) -> bool:
    return any(f"{key}.".startswith(f"{group}.") for group in groups)


def _resumed(folder: Path, changes: Changes, config_dir: Path | None, objects: Objects) -> Node:
    """The run's own config, with the few changes that leave it the same run."""
    values = RunFolder(folder).read_config()
    stored = targets_in(values)
    for key, value in sorted(config.interpolated(changes, {}).items()):  # a group's choice comes before its keys
        if key in stored and stored[key] == value:
            continue
        if key == "trainer" or not _is_among(key, _RESUME_MAY_CHANGE):
            raise InputError(
                f"resume= goes on with the run's own config, so {key} cannot change. For a new run from its weights, "
                f"use init={folder}."
            )
        if key in ("logger", "callbacks"):
            values[key] = composed({key: value}, config_dir, Objects()).get(key)
        else:
            config.set_nested(values, key.split("."), value)
    check_stored({group: values.get(group) for group in _WITH_TARGETS}, changes, config_dir)
    objects.check_resumed(values, folder)
    set_length(values["trainer"])
    return values | {"out": str(folder), "overwrite": False}
