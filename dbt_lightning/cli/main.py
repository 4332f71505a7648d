"""The entry point: picks a command, and turns a user's mistake into one message."""

import gc
import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from dbt_lightning import __version__
from dbt_lightning.cli.help import help_of
from dbt_lightning.cli.messages import show_messages
from dbt_lightning.errors import InputError, describe, is_expected, suggest

COMMANDS = {
    "train": "train, fine-tune, resume or sweep a model",
    "simulate": "scan a phantom",
    "compress": "press a breast from MRI or breast CT between plates",
    "reconstruct": "turn scans into volumes",
    "inspect": "show what would be read from a scan, and check its geometry",
    "align": "fit a scan's geometry to its own data",
    "calibrate": "fit the X-ray beam to scans of slabs or a disc, or the geometry to a scan of beads",
    "evaluate": "compare methods on the same cases",
    "benchmark": "score methods on a fixed suite of scanners and breasts",
    "trial": "run a virtual clinical trial of scanners, doses and methods",
    "density": "classify a volume's tissues and measure its glandularity",
    "dose": "compute the mean glandular dose by Monte Carlo",
    "check": "check this machine: versions, device, and the kernels' accuracy and speed",
}

HELP = """usage: dbt COMMAND [key=value ...] [--config-dir DIR]

Reconstruction for digital breast tomosynthesis. Research software, not a medical device.

commands:
{commands}

`dbt COMMAND --help` shows examples and keys. `--cfg job` prints the config instead of running it.
"""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, which is the function of its name in `dbt_lightning.commands`."""
    is_program, arguments = arguments is None, list(sys.argv[1:] if arguments is None else arguments)
    if is_program:
        _suit_the_process()
    if not arguments or arguments[0] in ("-h", "--help", "help"):
        print(HELP.format(commands="\n".join(f"  {name:<13}{text}" for name, text in COMMANDS.items())))
        return
    if arguments[0] == "--version":
        print(f"dbt-lightning {__version__}")
        return
    # OpenMP's idle threads spin for milliseconds by default, which slows training tenfold beside any other busy
    # program.
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # huge pages for PyTorch's large tensors: far fewer page faults
    show_messages()
    try:
        if arguments[0] not in COMMANDS:
            raise InputError(f"There is no command '{arguments[0]}'. {suggest(arguments[0], COMMANDS)}")
        _run(arguments[0], arguments[1:], is_program)
    except Exception as error:
        if os.environ.get("DBT_TRACEBACK") or not is_expected(error):
            raise
        print(f"error: {describe(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)


def _run(name: str, line: list[str], is_program: bool) -> None:
    module = f"dbt_lightning.commands.{'training.run' if name == 'train' else name}"
    if {"-h", "--help"} & set(line):
        print(help_of(module, name))
    elif name == "train":
        _imported("dbt_lightning.cli.train", freeze=is_program).run(line)
    else:
        function = getattr(_imported(module, freeze=is_program), name)
        import_module("dbt_lightning.cli.dispatch").run(function, line)


def _suit_the_process() -> None:
    """Escape what the output's encoding lacks, and let a signal end the command through its clean-up."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    for number in (getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)):
        if signal.getsignal(number) == signal.SIG_DFL:  # under nohup it stays ignored
            signal.signal(number, lambda received, _: sys.exit(128 + received))


def _imported(name: str, freeze: bool) -> ModuleType:
    """`freeze` keeps the garbage collector off the libraries' objects, which it would search again and again."""
    if not freeze:
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()
