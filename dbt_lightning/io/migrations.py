"""Bringing the checkpoints and run configs of earlier releases into today's form, as they are opened.

The files themselves are left as they are. `tests/stored/` has a sample of each form.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.nn import functional

Contents = dict[str, Any]

_CONDITIONS_WEIGHT = "model.coarse.embedding.0.weight"
_FINE_STAGE = {"fine_widths": [16, 32, 48], "trains": "coarse"}
"""The settings that `universal` lacked, as the shipped fine stage has them."""


def migrate_run_config(values: Contents, named_config: Callable[[str, str], Contents]) -> Contents:
    """`named_config(group, name)` gives the keys of a built-in config."""
    # The first release wrote neither a beam nor callbacks, and knew its CSV logger by name.
    values = {"xray": named_config("xray", "ideal"), "callbacks": {}} | values
    if values.get("logger") == {"name": "csv"}:
        values["logger"] = named_config("logger", "csv")
    if isinstance(count := values.get("data", {}).get("phantoms"), str) and count.isdecimal():  # taken for a path
        values["data"] = values["data"] | {"phantoms": int(count)}
    if values.get("model", {}).get("name") == "universal":
        values["model"] = values["model"] | _FINE_STAGE | {"name": "universal2"}
    return values


def migrate_checkpoint(contents: Contents, ours: Contents, shipped_weights: Callable[[], dict[str, Tensor]]) -> None:
    """Change a Lightning checkpoint, and `ours`, which is our part of it, in place.

    `shipped_weights()` gives the state dict of pretrained:universal2.
    """
    if saver := contents.get("callbacks", {}).get("Saver"):
        saver.setdefault("best_psnr_db", saver["best"])  # the best weights were always chosen by PSNR
        saver.setdefault("monitor", None)
        saver.setdefault("floors", {})
    if ours.get("model") == "universal" and _CONDITIONS_WEIGHT in contents["state_dict"]:
        _to_universal2(contents, ours, shipped_weights())


def _to_universal2(contents: Contents, ours: Contents, shipped: dict[str, Tensor]) -> None:
    """`universal` had the same coarse networks under other names, one condition fewer, and no learned fine stage."""
    weights = {
        key.replace(".told.", ".condition_embedding.").replace(".leaning.", ".ray_slope_embedding."): value
        for key, value in contents["state_dict"].items()
    }
    narrow = weights[_CONDITIONS_WEIGHT]
    weights[_CONDITIONS_WEIGHT] = functional.pad(narrow, (0, 1))  # the new condition starts with no effect
    contents["state_dict"] = weights | {key: value for key, value in shipped.items() if key.startswith("model.fine.")}
    for optimizer in contents.get("optimizer_states", ()):  # it starts anew for that weight, whose shape has changed
        optimizer["state"] = {
            index: state
            for index, state in optimizer["state"].items()
            if not any(isinstance(value, Tensor) and value.shape[:2] == narrow.shape for value in state.values())
        }
    ours |= {"model": "universal2", "settings": ours["settings"] | _FINE_STAGE, "trained_as": "universal"}
