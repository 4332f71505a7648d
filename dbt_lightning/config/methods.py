"""From names and checkpoints to reconstructors. A class is only ever found through a config on the search path."""

import re
from os import PathLike, fspath
from pathlib import Path
from typing import cast

from dbt_lightning._devices import best_device
from dbt_lightning.config.checking import build, typed
from dbt_lightning.config.composition import Folder, choices, named_config
from dbt_lightning.config.objects import settings_in
from dbt_lightning.config.schema import Keys
from dbt_lightning.config.targets import factory
from dbt_lightning.errors import InputError
from dbt_lightning.models import Method, Reconstructor
from dbt_lightning.models.checkpoint import Checkpoint
from dbt_lightning.models.names import built_in_class


def class_in(node: Keys, group: str) -> type:
    """The class that a config on the search path names."""
    return cast(type, factory({"_target_": node.get("_target_")}, f"{group}/{node['name']}.yaml", object).func)


def model_class(name: str, config_dir: Folder = None) -> type[Reconstructor]:
    if name not in choices("model", config_dir):
        return built_in_class(name)  # which says what is missing
    return class_in(named_config("model", name, config_dir), "model")


def classical_method(node: Keys) -> Method:
    model = build(class_in(node, "model"), settings_in(node), "model")
    if not isinstance(model, Reconstructor):
        raise InputError(f"{node['_target_']} must be a subclass of dbt_lightning.models.Reconstructor.")
    if model.is_learned:
        raise InputError(
            f"{node['name']} is a learned model, and needs trained weights. Give a checkpoint instead: a .ckpt file, "
            "a run folder of `dbt train`, or pretrained:NAME."
        )
    return Method(str(node["name"]), model, device=best_device())


def named_method(name: str, config_dir: Folder = None) -> Method:
    """A classical method as its config has it."""
    return classical_method(named_config("model", name, config_dir))


def is_shipped(given: object) -> bool:
    """Whether this names one of the project's own configs or checkpoints, and not a model of the user's."""
    return isinstance(given, str | Path) and (str(given).startswith("pretrained:") or str(given) in choices("model"))


def artifact_name(reference: str | PathLike[str]) -> str | None:
    """Of `wandb:NAME`, or of ENTITY/PROJECT/NAME:ALIAS as W&B shows it, unless a file is called so."""
    found = re.fullmatch(r"wandb(?:-artifact)?:/*(.+)|(\w[\w.-]*/[\w.-]+/[\w.-]+:[\w.-]+)", Path(reference).as_posix())
    return (found[1] or found[2]) if found and not Path(reference).exists() else None


def open_checkpoint(reference: str | PathLike[str]) -> Checkpoint:
    """As `Checkpoint.open`, and also from a W&B artifact."""
    if name := artifact_name(reference):
        from dbt_lightning.training.wandb_client import download  # Lightning takes seconds to load

        reference = download(name)
    return Checkpoint.open(fspath(reference))


def trained_method(reference: str | PathLike[str], config_dir: Folder = None, changes: Keys | None = None) -> Method:
    checkpoint = open_checkpoint(reference)
    config_dir = config_dir or getattr(reference, "config_dir", None)  # a Run knows where its model's class is
    kind = getattr(reference, "model_class", None) or model_class(checkpoint.name, config_dir)
    given = typed(kind, checkpoint.settings | dict(changes or {}), "model")
    model = checkpoint.build(kind, **given)
    return Method(checkpoint.name, model, device=best_device(), note=f"From {reference}.")
