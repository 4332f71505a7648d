"""Running as a trial of `wandb agent`."""

import ast
import os
from collections.abc import Sequence
from contextlib import suppress


def trial_id() -> str | None:
    """The W&B run that an agent started this process for."""
    return os.environ.get("WANDB_RUN_ID") if os.environ.get("WANDB_SWEEP_ID") else None


def python_values(words: Sequence[str]) -> dict[str, object]:
    """An agent writes None, lists and mappings as Python prints them. These are the values of such words."""
    found = {}
    for word in words if trial_id() else ():
        if (text := word.partition("=")[2]) == "None" or text.startswith(("[", "{")):
            with suppress(ValueError, SyntaxError):  # it is in Hydra's grammar
                found[word] = ast.literal_eval(text)
    return found
