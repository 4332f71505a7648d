"""What a command line gives to its function."""

import dbt_lightning as api
from dbt_lightning.cli import dispatch
from dbt_lightning.cli.words import Words
from dbt_lightning.commands.declaration import declaration_of
from dbt_lightning.commands.training.resolution import resolve
from dbt_lightning.commands.training.run import changes_in


def arguments(command, *words):
    return dispatch.arguments(declaration_of(getattr(api, command)), Words.of(words))


def training_config(words, config_dir=None):
    return resolve(changes_in(words, config_dir), config_dir)
