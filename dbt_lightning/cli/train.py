"""usage: dbt train [experiment=NAME] [model=NAME] [geometry=NAME] [data=NAME] [loss=NAME] [logger=NAME] [out=RUN]

Trains a model, compares it with the baselines on unseen cases, and writes a run folder.

  dbt train                                          the quickstart
  dbt train model=dbtor trainer.max_steps=3000 out=runs/dbtor
  dbt train experiment=dir_dbtnet_paper              that paper's settings, at full size
  dbt train -m model=dir_dbtnet,unet loss=mse,l1 out=runs/sweep
  dbt train init=pretrained:dir_dbtnet geometry=hologic_dimensions out=runs/tuned
  dbt train resume=runs/dbtor

keys (`dbt train --cfg job` prints them all, with their values):
  model=dir_dbtnet        or dbtor, lpd, dbtor_x, unet, red_cnn, ms_rdn, dngan, arc_net
  geometry.binning=N      by default what suits a laptop
  data=auto               or dbt_volumes, coronal_slices, breast_ct, dose_pairs, phantom_folder, scan_folder
  photons=N               per unbinned pixel, or a list to mix; detector=ideal or indirect
  loss=mse                or l1, ssim, perceptual, adversarial; add terms by weight, as in loss.ssim=0.1
  optimizer=soap          or adam; optimizer.lr=…, and optimizer.schedule=cosine, step or constant
  trainer.*               Lightning's own: max_steps, devices, precision, limit_val_batches and the rest
  logger=wandb            offline unless you are logged in; or csv, none
  init=CKPT               fine-tune from these weights; freeze=[NAME,...] keeps parts fixed
  baselines=[fbp,mltr]    what the result is compared with
  checkpoint_every_n_steps=100, seed=0, overwrite=false
"""

import time
from pathlib import Path

from dbt_lightning.cli import arguments, config, plan
from dbt_lightning.errors import InputError


def main(words: list[str]) -> None:
    given = plan.prepared(arguments.parse(words))
    if given.multirun and not given.show_config:
        if given.value("resume"):
            raise InputError("To go on with a sweep, run its own command again. resume= is for one run.")
        from dbt_lightning.cli.sweep import run_sweep

        run_sweep(given)
        return
    if given.multirun:
        raise InputError("--cfg prints one job's config. Leave out -m and the lists of values.")
    resumed = given.value("resume")
    values = plan.resumed(Path(resumed), given) if resumed else plan.settled(given)
    if given.show_config:
        print(config.to_yaml(values), end="")
        return
    from dbt_lightning.cli.job import Job
    from dbt_lightning.cli.ranks import is_one_of_several

    if not values["out"] and is_one_of_several():
        raise InputError("Ranks that a launcher started must agree on their folder. Give out=RUN.")
    values["out"] = values["out"] or str(Path("runs", f"{time.strftime('%Y%m%d-%H%M%S')}-{values['model']['name']}"))
    Job(values, given, resume=bool(resumed)).run()
