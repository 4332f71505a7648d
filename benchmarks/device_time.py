"""Run a `dbt` command, and write to a file how many seconds it spent in work that a GPU would take over.

python benchmarks/device_time.py FILE reconstruct scan=...
"""

import os
import sys
import time
from importlib import import_module
from pathlib import Path

from dbt_lightning.cli import main as cli

ON_THE_DEVICE = (
    "dbt_lightning.models.pipeline:Pipeline.run",
    "dbt_lightning.correction.beam.linearization:correct",
    "dbt_lightning.commands.reconstruction:fit_of",
)
"""The model and FBP, the correction for the tube, and the residual."""


class Clock:
    """Adds up the time within some functions. A call within another counts once."""

    seconds, depth = 0.0, 0

    def watch(self, place: str) -> None:
        module, path = place.split(":")
        *parents, name = path.split(".")
        owner = getattr(import_module(module), parents[0]) if parents else import_module(module)
        function = getattr(owner, name)

        def timed(*arguments, **options):
            began, self.depth = time.perf_counter(), self.depth + 1
            try:
                return function(*arguments, **options)
            finally:
                self.depth -= 1
                self.seconds += (time.perf_counter() - began) * (self.depth == 0)

        setattr(owner, name, timed)


if __name__ == "__main__":
    # As the command itself does, before it imports PyTorch.
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    clock, file = Clock(), Path(sys.argv.pop(1))
    cli._imported(f"dbt_lightning.commands.{sys.argv[1]}", freeze=True)
    for place in ON_THE_DEVICE:
        clock.watch(place)
    cli.main()
    file.write_text(str(clock.seconds))
