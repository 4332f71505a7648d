"""From names and checkpoints to reconstructors. A class is only ever found through a config on the search path."""

import re
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path

from hydra.utils import get_object

from dbt_lightning._devices import best_device
from dbt_lightning.config.checking import build, typed
from dbt_lightning.config.composition import Folder, choices, named_config
from dbt_lightning.config.objects import settings_in
from dbt_lightning.config.schema import Keys
from dbt_lightning.errors import InputError
from dbt_lightning.models import Method, Reconstructor
from dbt_lightning.models.checkpoint import Checkpoint
from dbt_lightning.models.names import built_in_class


def class_in(node: Keys, group: str) -> type:
    """The class that a config on the search path names."""
    if not node.get("_target_"):
        raise InputError(f"{group}/{node['name']}.yaml needs a line `_target_: module.Class` that names its class.")
    try:
        return get_object(str(node["_target_"]))
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{group}/{node['name']}.yaml names {node['_target_']}, "
            f"which cannot be imported ({error.__cause__ or error}). "
            "Put its module in the config folder or beside it, or install it."
        ) from None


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
    model = checkpoint.build(lambda _: kind, **given)
    return Method(checkpoint.name, model, device=best_device(), note=f"From {reference}.")


def load_methods(models: Sequence[str], checkpoints: Sequence[str], config_dir: Folder = None) -> list[Method]:
    """Methods with different names: a second one of a name is numbered."""
    methods = [classical_method(named_config("model", name, config_dir)) for name in dict.fromkeys(models)]
    methods += [trained_method(reference, config_dir) for reference in checkpoints]
    names = [method.name for method in methods]
    repeats = [names[: index + 1].count(name) for index, name in enumerate(names)]
    return [m if n == 1 else replace(m, name=f"{m.name}_{n}") for m, n in zip(methods, repeats, strict=True)]
