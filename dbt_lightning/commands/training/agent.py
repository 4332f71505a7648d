"""The overrides that `wandb agent` writes, as Hydra's."""

import ast
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from dbt_lightning.config import key_of, quote, value_of
from dbt_lightning.config.overrides import grouped_overrides

_NO_CHOICE = {"logger": ["logger=none"], "callbacks": ["callbacks=[]"], "experiment": [], "module": []}


def trial_id() -> str | None:
    """The W&B run that an agent started this process for."""
    return os.environ.get("WANDB_RUN_ID") if os.environ.get("WANDB_SWEEP_ID") else None


def from_an_agent(overrides: Sequence[str]) -> list[str]:
    """An agent writes values as Python prints them, and gives all trials one `out`. Each gets a folder in it."""
    overrides, trial = [new for old in overrides for new in _translated(old)], trial_id()
    if trial and (out := value_of("out", overrides)) not in (None, "", "null"):
        overrides.append(f"out={quote(str(Path(str(out), trial)))}")
    return overrides


def _translated(override: str) -> list[str]:
    key, _, text = override.partition("=")
    if text in ("None", "null") or (trial_id() and text == quote("None")):  # a path comes quoted
        return _NO_CHOICE.get(key, [f"{key}=null"])
    if trial_id() and text.startswith(("[", "{")):
        with suppress(ValueError, SyntaxError):  # it is Hydra's already
            prefix = key.removesuffix(key_of(key))
            return [
                prefix + o.lstrip("+") if prefix else o
                for o in grouped_overrides({key_of(key): ast.literal_eval(text)})
            ]
    return [override]
