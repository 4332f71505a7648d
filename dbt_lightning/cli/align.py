"""usage: dbt align scan=FILE [geometry=NAME] out=aligned.h5

Fits a scan's geometry to its own data, and writes a scan file with the same pixels. It finds the breast's motion in
tomosynthesis, and the axis's offset and tilt in CT. `dbt reconstruct` does this by itself.

`dbt inspect --help` lists the keys that say how to read a scan. overwrite=true replaces the output.
"""

from dbt_lightning.cli.arguments import parse
from dbt_lightning.cli.settings import settings
from dbt_lightning.commands.align import align
from dbt_lightning.errors import InputError


def main(words: list[str]) -> None:
    given = settings("align", parse(words))
    if "correct" in given:
        raise InputError("correct= has no effect, since the aligned scan keeps its pixels. Remove it.")
    align(given.pop("scan", None), **given)
