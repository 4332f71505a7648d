"""usage: dbt train [experiment=NAME] [model=NAME] [geometry=NAME] [data=NAME] [loss=NAME] [logger=NAME] [out=RUN]

Trains a model, compares it with the baselines on unseen cases, and writes a run folder.

  dbt train                                          the quickstart
  dbt train model=dbtor trainer.max_steps=3000 out=runs/dbtor
  dbt train experiment=dir_dbtnet_paper              that paper's settings, at full size
  dbt train -m model=dir_dbtnet,unet loss=mse,l1 out=runs/sweep
  dbt train init=pretrained:dir_dbtnet geometry=hologic_dimensions out=runs/tuned
  dbt train init=pretrained:universal2 like=my_scan.dcm out=runs/mine
  dbt train resume=runs/dbtor
  dbt train model=dbtor out=runs/dbtor resume=auto   start it or go on with it, for jobs that get requeued

keys (`dbt train --cfg job` prints them all, with their values):
  model=dir_dbtnet        or dbtor, lpd, dbtor_x, unet, red_cnn, ms_rdn, dngan, universal2, arc_net
  geometry.binning=N      by default what suits a laptop
  data=auto               or dbt_volumes, clinical_breasts, many_scanners, coronal_slices, breast_ct, dose_pairs,
                          phantom_folder, scan_folder
  photons=N               per unbinned pixel, or a list to mix; detector=ideal or indirect
  xray=ideal              or w_al, w_rh, w_ag, mo_mo, mo_rh, rh_ag, any, or a YAML file
  loss=mse                or l1, ssim, perceptual, adversarial; add terms by weight, as in loss.ssim=0.1
  loss._target_=CLASS     or projector._target_=CLASS: your own loss or physics; monitor=val/ssim picks best.ckpt
  optimizer=soap          or adam, or optimizer._target_=CLASS; optimizer.lr=…; optimizer.schedule=cosine or step
  trainer.*               Lightning's own: max_steps, devices, precision, limit_val_batches and the rest
  logger=wandb            offline unless you are logged in; or tensorboard, csv, none, or logger._target_=CLASS
  callbacks=early_stopping    or your own, as in callbacks.mine._target_=CLASS
  init=CKPT               fine-tune from these weights; freeze=[NAME,...] keeps parts fixed
  like=SCAN               simulate that scan's scanner, tube, detector and dose; the keys of `dbt inspect` read it
  baselines=[fbp,mltr,tv] what the result is compared with, each tuned on validation cases
  checkpoint_every_n_steps=100, seed=0, overwrite=false
"""

from dbt_lightning import config
from dbt_lightning.cli import arguments
from dbt_lightning.cli.main import show_messages
from dbt_lightning.commands.training import plan
from dbt_lightning.errors import InputError
from dbt_lightning.studies.tables import print_comparison


def main(words: list[str]) -> None:
    given = arguments.parse(words)
    if given.positional:
        raise InputError(
            f"Cannot tell what '{given.positional[0]}' is for. Write key=value, with quotes around a path "
            "that has spaces: see `dbt train --help`."
        )
    if given.multirun and given.show_config:
        raise InputError("--cfg prints one job's config. Leave out -m and the lists of values.")
    if given.multirun:
        from dbt_lightning.commands.training.sweep import run_sweep

        run_sweep(given.overrides, given.config_dir, show_messages)
        return
    planned = plan.make(given.overrides, given.config_dir)
    if given.show_config:
        print(config.to_yaml(planned.values), end="")
        return
    from dbt_lightning.commands.training.job import Job  # Lightning takes seconds to load

    job = Job(planned)
    job.run()
    if job.comparison:
        print_comparison(job.comparison)
