"""Splitting a command line into its options, its settings and its bare words."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dbt_lightning.config import config_folder
from dbt_lightning.errors import InputError


@dataclass
class Words:
    settings: list[str] = field(default_factory=list)
    """Each `key=value`, as it was typed."""
    bare: list[str] = field(default_factory=list)
    config_dir: Path | None = None
    multirun: bool = False
    show_config: bool = False

    @classmethod
    def of(cls, line: Sequence[str]) -> "Words":
        words, remaining = cls(), iter(line)
        for word in remaining:
            flag, _, attached = word.partition("=")
            if flag in ("--config-dir", "-cd"):
                words.config_dir = config_folder(attached or next(remaining, ""))
            elif flag in ("--cfg", "-c"):
                words.show_config = True
                _ = attached or next(remaining, None)  # Hydra's choice of `job`: the only config that there is to show
            elif word in ("-m", "--multirun"):
                words.multirun = True
            elif word == "--resolve":  # as --cfg always does
                continue
            elif word.startswith("-"):
                raise InputError(f"There is no option {flag}. Write key=value: see `dbt COMMAND --help`.")
            elif re.fullmatch(r"~\w[\w./@]*|[+~]{0,2}\w[\w./@-]*=.*", word, flags=re.DOTALL):
                words.settings.append(word)
            else:
                words.bare.append(word)
        return words

    def refuse_bare(self, command: str) -> None:
        if self.bare:
            raise InputError(
                f"Cannot tell what '{self.bare[0]}' is for. Write key=value, with quotes around a path that has "
                f"spaces: see `dbt {command} --help`."
            )
