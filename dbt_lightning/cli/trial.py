"""usage: dbt trial [geometry=A|[A,B]] [dose=[1,0.5]] [models=[NAME,...]] [checkpoints=[CKPT,...]] [breasts=N] out=DIR

Runs a virtual clinical trial. Every scanner, dose and method is an arm, and model readers look for masses, clusters
and single specks in the same breasts in each: see docs/guides/trial.md.

  dbt trial dose=[1,0.5] models=[fbp,mammogram] out=doses
  dbt trial geometry=[hologic_dimensions,ge_senoclaire] checkpoints=[pretrained:universal2] out=scanners
  dbt trial experiment=victre launcher=joblib resume=auto out=victre

keys (`dbt trial --cfg job` prints their values):
  geometry=NAME           a scanner or a list; geometry.KEY=VALUE changes them all
  dose=[1,0.5]            multiples of the usual dose, which is photons_per_mm2 in air over all views
  models=[NAME,...]       classical methods, and mammogram for one 2D view; model.KEY=VALUE as in `dbt evaluate`
  checkpoints=[CKPT,...]  checkpoint files, run folders, pretrained:NAME or wandb:ARTIFACT
  tune_for=specks         or psnr_db: first tune the classical methods on another breast
  breasts=N  seed=N       phantom=FILES takes your own phantoms in turn, in place of random breasts
  xray=NAME  detector=NAME    by default the maker's own
  mass_mm=[5,7]           the diameters of the masses; cluster_speck_mm, of the specks in clusters
  specks=N  speck_mm=[0.15,0.28]  single specks to search for in each breast, and the range of their diameters
  false_specks=N          the false specks a breast at which the share found is reported
  names.fbp=FBP           what the tables call a method, a scanner or an arm
  resume=auto             keep the cases that out= already holds
  launcher=joblib         or slurm, with launcher.n_jobs, or launcher.partition and submitit's other keys
  experiment=victre       the design of the US FDA's trial
"""

from pathlib import Path

from dbt_lightning import config
from dbt_lightning.cli.arguments import parse
from dbt_lightning.cli.settings import compared
from dbt_lightning.commands.settings import choice
from dbt_lightning.commands.trial import trial
from dbt_lightning.commands.trial_cases import Design
from dbt_lightning.studies.tables import print_table


def main(words: list[str]) -> None:
    # Hydra would merge a list of scanners into one.
    listed = [word for word in words if word.startswith("geometry=[")]
    methods, given = compared("trial", [word for word in words if word not in listed], Design)
    if listed:
        names = config.parsed_value(parse([listed[-1].replace("geometry=", "scans=", 1)]).overrides[0])
        given["geometry"] = choice(given.get("geometry"))._replace(base=names)
    results = trial(methods, **given)
    print_table(results.table, results.notes[0])
    print(f"\nWrote the tables to {given['out']}. Open {Path(given['out'], 'report.html')} in a browser.")
