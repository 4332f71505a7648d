"""What a command line gives to its function."""

import dbt_lightning as api
from dbt_lightning.cli import dispatch
from dbt_lightning.cli.words import Words
from dbt_lightning.commands.declaration import declaration_of


def arguments(command, *words):
    return dispatch.arguments(declaration_of(getattr(api, command)), Words.of(words))
