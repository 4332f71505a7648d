"""The names of the built-in models, which are those of their configs."""

import re
from functools import cache
from typing import TYPE_CHECKING

from dbt_lightning import models
from dbt_lightning._resources import CONF
from dbt_lightning.errors import InputError

if TYPE_CHECKING:
    from dbt_lightning.models.base import Reconstructor


@cache
def built_in() -> dict[str, str]:
    """The exported class that each of conf/model names. Of two configs of one class, the shorter name comes first."""
    paths = sorted((CONF / "model").glob("*.yaml"), key=lambda path: (len(path.stem), path.stem))
    found = (re.search(r"^_target_: *dbt_lightning\.models\.(\w+)\s", path.read_text("utf-8"), re.M) for path in paths)
    return {path.stem: target[1] for path, target in zip(paths, found, strict=True) if target}


def built_in_class(name: str) -> "type[Reconstructor]":
    if name not in built_in():
        raise InputError(
            f"The checkpoint holds a model called '{name}', which is not built in. Add --config-dir with the folder "
            f"that holds model/{name}.yaml, or in Python, give load_model its class, or load_from_checkpoint a model=."
        )
    return getattr(models, built_in()[name])


def name_of(model: object) -> str:
    """The name of a built-in model's config, or for another model, its class's name in snake case."""
    names = (name for name, kind in built_in().items() if type(model) is getattr(models, kind))
    return next(names, re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(model).__name__).lower())
