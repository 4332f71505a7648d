"""Text files as editors and spreadsheets save them."""

import codecs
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
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    if "\0" in text or data.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is not a text file. Save {what} as plain text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def plain_numbers(text: str) -> str:
    """Undo the spaces and minus signs of word processors."""
    return text.translate({0x200B: "", 0xA0: " ", 0x202F: " ", ord("−"): "-", ord("–"): "-"})
