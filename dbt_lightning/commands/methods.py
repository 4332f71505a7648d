"""From whatever stands for a method to one that is ready to run."""

import inspect
import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TypeGuard

from dbt_lightning import _devices, config
from dbt_lightning.commands.settings import MethodLike, ProjectorLike, choice
from dbt_lightning.config import Folder, methods, targets
from dbt_lightning.config.schema import Keys
from dbt_lightning.correction.exposure.shadow import shows_a_breast
from dbt_lightning.correction.field.truncation import lies_on_support
from dbt_lightning.errors import InputError, suggest
from dbt_lightning.models import FBP, Method, Reconstructor
from dbt_lightning.models.base import Iterative
from dbt_lightning.models.names import name_of
from dbt_lightning.scan import Scan
from dbt_lightning.studies.study import Lineup

log = logging.getLogger(__name__)

_FEWEST_VIEWS, _ARCS_DEG = 7, (10, 66)  # a little beyond what the universal models were trained on


def is_name(given: object, config_dir: Folder) -> TypeGuard[str]:
    """Whether this names a model's config, even if wrongly, and not a checkpoint."""
    if not isinstance(given, str):
        return False
    is_path = (
        given.startswith(("pretrained:", "wandb:")) or "/" in given or given.endswith(".ckpt") or Path(given).exists()
    )
    return not is_path or given.removesuffix(".yaml") in config.choices("model", config_dir)


def default_method(scan: Scan) -> str:
    """The newest shipped model that suits this corrected scan, or else a classical method. It logs its choice.

    The model would draw skin, fat and gland into any object, and would fill a volume that is deeper than the breast.
    """
    geometry, name = scan.geometry, "mltr"
    is_dbt = lies_on_support(geometry) and not geometry.is_2d and geometry.views >= _FEWEST_VIEWS
    if is_dbt and _ARCS_DEG[0] <= geometry.arc_deg <= _ARCS_DEG[1]:
        if all(map(shows_a_breast, scan.singles())):
            name = "pretrained:universal2"
        else:
            log.info("The scan does not show a compressed breast of known thickness, which the shipped model needs.")
    if geometry.is_ct:
        with suppress(InputError):
            FBP().check(geometry)
            name = "fbp"
    log.info(f"No method is named, so this uses {name}. Choose another with model= or checkpoint=.")
    return name


def method_of(given: MethodLike, changes: Keys, config_dir: Folder) -> Method:
    """From a model's name, a checkpoint, a run, a reconstructor, a LightningModule that holds one, or a `Method`."""
    if idle := {"name", "training"} & set(changes):
        raise InputError(f"model.{min(idle)} has no effect on a reconstruction. Remove it.")
    if is_name(given, config_dir):
        node = config.named_config("model", given, config_dir, **changes)
        if "_target_" in changes:  # another class takes those of the config's keys that it has
            taken = inspect.signature(methods.class_in(node, "model")).parameters
            node = {key: value for key, value in node.items() if key in {"name", *changes, *taken}}
        return methods.classical_method(node)
    if isinstance(given, str | PathLike):
        return methods.trained_method(given, config_dir, changes)
    model = given if isinstance(given, Reconstructor) else getattr(given, "model", None)
    if not isinstance(model, Reconstructor):
        raise InputError(
            f"A method is a model's name, a checkpoint, a run or a Reconstructor, not a {type(given).__name__}."
        )
    device = next(model.parameters()).device if model.is_learned else methods.best_device()
    method = given if isinstance(given, Method) else Method(name_of(model), model, device=device)
    if changes:  # the caller's model stays as it is
        if model.is_learned:
            raise InputError(f"model.{min(changes)} cannot change a model that is already made. Give its checkpoint.")
        method = replace(method, model=config.build(type(model), model.settings | dict(changes), "model"))
    return method


def placed(
    method: Method,
    native: bool,
    device: _devices.Device | None,
    projector: ProjectorLike | None = None,
    show_progress: bool = False,
) -> Method:
    """The method and its start on a device and with a projector. Each keeps its own where those are None."""
    return replace(
        method,
        trained_on=None if native else method.trained_on,
        start=method.start and placed(method.start, native, device, projector, show_progress),
        device=_devices.usable(device) if device else method.device,
        projector=targets.projector_class(projector) if projector else method.projector,
        show_progress=show_progress or method.show_progress,
    )


def inputs_of(method: Method | None) -> list[object]:
    """All that a method's results depend on, for `digest`: its model's code, settings and weights, and its physics."""
    if method is None:
        return []
    own = method.name, method.model, method.trained_on, method.gain, method.offset, method.projector
    values = (item for each in method.model.settings.values() for item in (each if isinstance(each, list) else [each]))
    files = [Path(each) for each in values if isinstance(each, str | Path) and os.path.isfile(each)]  # noqa: PTH113
    return [*own, files, inputs_of(method.start)]


def _keys_of(method: Method) -> set[str]:
    model = method.model
    keys = set(model.settings) | set(inspect.signature(type(model).__init__).parameters) - {"self"}
    if isinstance(model, Iterative):
        return keys | {"iterations"}
    return keys - {"iterations"} if model.is_learned else keys  # a network's are part of its architecture


def numbered(names: Sequence[str]) -> list[str]:
    """The names, with _2, _3 and so on after those that come again."""
    counts = (names[: index + 1].count(name) for index, name in enumerate(names))
    return [name if count == 1 else f"{name}_{count}" for name, count in zip(names, counts, strict=True)]


def named_methods(given: Sequence[MethodLike], called: Sequence[str | None], keys: Keys, config_dir: Folder) -> Lineup:
    """`keys` change every method that has them, or under a method's name, that one alone.

    `called` has a name for each, or None for its model's.
    """
    if not given:
        raise InputError("There is nothing to compare. Give models=[fbp,mltr], checkpoints=[RUN], or both.")
    choices = list(map(choice, given))
    made = [method_of(base, changes, config_dir) for base, changes in choices]
    names = numbered([name or method.name for name, method in zip(called, made, strict=True)])
    methods, to_tune, known = [], {}, set(names)
    for (base, changes), method, name in zip(choices, made, names, strict=True):
        has, own = _keys_of(method), keys.get(name, {})
        if not isinstance(own, Mapping):
            raise InputError(f"model.{name} takes that method's keys. Write model.{name}.KEY=VALUE.")
        asked = {key: value for key, value in keys.items() if key in has} | changes | dict(own)
        method = method if asked == changes else method_of(base, asked, config_dir)
        said = ", ".join(f"{v} iterations" if k == "iterations" else f"{k}={v}" for k, v in asked.items())
        note = f"{method.note} {said}, as asked.".lstrip() if asked else method.note
        methods.append(replace(method, name=name, note=note))
        known |= has
        if not method.model.is_learned and "iterations" not in asked:
            to_tune[name] = set(asked)
    if idle := set(keys) - known:
        raise InputError(f"model.{min(idle)} is no key of {' or '.join(names)}. {suggest(min(idle), known)}")
    return Lineup(methods, to_tune)
