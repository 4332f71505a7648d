"""usage: dbt check [device=NAME] [size=N]

Checks this machine: prints the versions and the device, runs each of the projector's kernels against the plain PyTorch
reference, and times both. It fails if a kernel is wrong or cannot run. The first run compiles them, for a minute or so.

  device=null   cpu, cuda, cuda:1 or mps; by default a GPU where there is one
  size=null     the test volumes' width in voxels, from 8 to 512; by default 48, and 192 with CUDA
"""

import sys

from dbt_lightning.cli.arguments import parse
from dbt_lightning.cli.settings import settings
from dbt_lightning.commands.check import check
from dbt_lightning.studies.tables import print_table


def main(words: list[str]) -> None:
    given = settings("check", parse(words))
    result = check(given.get("device"), size=given.get("size"))
    print("\n".join(f"{name:<19}{version}" for name, version in result.versions.items()))
    if result.kernels:
        print_table(result.kernels, "Projection and backprojection, against the reference")
    for problem in result.problems:
        print(f"error: {problem}", file=sys.stderr)
    if result.problems:
        sys.exit(1)
    print("\nAll kernels agree with the reference.")
