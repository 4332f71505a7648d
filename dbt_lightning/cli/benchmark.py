"""usage: dbt benchmark [models=[NAME,...]] [checkpoints=[CKPT,...]] [size=quick|full] [out=DIR]

Scores methods on a fixed, versioned suite of simulated breasts, on four scanners under real beams: see
docs/results/validation.md. Classical methods are first tuned for each scanner.

  dbt benchmark checkpoints=[runs/mine] out=scores
  dbt benchmark models=[sart,my_method] --config-dir my_configs out=scores

keys:
  models=[NAME,...]       classical methods, your own too
  checkpoints=[CKPT,...]  checkpoint files, run folders, pretrained:NAME or wandb:ARTIFACT
  size=quick              minutes on a laptop; full takes hours, and needs the extra `dose`
  suite=1                 2 judges by realistic lesions, as `dbt trial` does, and takes its resume= and launcher=
  names.sart=SART         what table.md and table.tex call a method
  model.KEY=VALUE         as in `dbt evaluate`
  device=null             cpu, cuda, cuda:1 or mps; by default cuda where there is one
  out=benchmark  overwrite=false
"""

from pathlib import Path

from dbt_lightning.cli.settings import compared
from dbt_lightning.commands.benchmark import benchmark
from dbt_lightning.studies.tables import print_table


def main(words: list[str]) -> None:
    methods, given = compared("benchmark", words)
    scores = benchmark(methods, **given)
    print_table(scores.table if given.get("suite") == 2 else scores.rows(), scores.notes[0])
    print(f"\nWrote the tables to {given['out']}. Open {Path(given['out'], 'report.html')} in a browser.")
