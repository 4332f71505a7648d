"""Text files as editors and spreadsheets save them."""

import json
from pathlib import Path

from dbt_lightning.errors import InputError

MAX_TEXT_BYTES = 500_000
"""Parsing takes seconds for each MB, so a wrong file is refused by its size. This holds a table of 5,000 angles."""


def read_text(path: Path, what: str, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text with plain line ends. `what` names the kind of file in messages.

    Text that is not Unicode is read as Windows-1252. Only numbers and ASCII keys matter to the callers, and those
    are the same in every code page.
    """
    if not path.is_file():
        raise InputError(f"There is no file {path} for {what}. Check the path: it starts at {Path.cwd()}.")
    if path.stat().st_size > most_bytes:
        raise InputError(f"{path} is too large for {what}: the limit is {most_bytes / 1e6:g} MB. Is it the right file?")
    try:
        text = path.read_text(json.detect_encoding(path.read_bytes()))  # the Unicode form that a byte order mark names
    except UnicodeDecodeError:
        text = path.read_text("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save {what} as plain text.")
    return text


def plain_numbers(text: str) -> str:
    """Undo the spaces and minus signs of word processors."""
    return text.translate({0x200B: "", 0xA0: " ", 0x202F: " ", ord("−"): "-", ord("–"): "-"})
