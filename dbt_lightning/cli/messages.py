"""Printing what the library logs."""

import logging
import sys

from dbt_lightning.commands.training.ranks import is_first_rank


class _Messages(logging.Handler):
    """Prints what the library says: notes to standard output, warnings to standard error, and once among ranks."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        if record.levelno >= logging.WARNING:
            tqdm.write(f"warning: {record.getMessage()}", file=sys.stderr)
        elif is_first_rank():
            tqdm.write(record.getMessage(), file=sys.stdout)
            sys.stdout.flush()


def show_messages() -> None:
    log = logging.getLogger("dbt_lightning")
    log.handlers[:] = [_Messages()]
    log.setLevel(logging.INFO)
    log.propagate = False
    log.disabled = False
