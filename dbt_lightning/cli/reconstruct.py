"""usage: dbt reconstruct scan=FILE [geometry=NAME] [model=NAME|checkpoint=CKPT] out=volume.npy

Corrects scans for their tube, reconstructs them, and writes each volume with a PNG preview beside it. A learned
model warns if a scan's tube is unknown, or if the scan lies outside what it was trained on. With no method
named, a tomosynthesis scan gets pretrained:universal2, which also writes its uncertainty.

  dbt reconstruct scan=scan.h5 out=volume.nii.gz
  dbt reconstruct scan=proj_noi.mat geometry=fda_dbt model=mltr model.iterations=50 out=volume.npy
  dbt reconstruct scan=scan.h5 model=mltr init=pretrained:dir_dbtnet save_iterations=[1,10] out=volume.npy
  dbt reconstruct scan='scans/*.dcm' model=sart out=volumes/{name}.dcm

keys:
  model=NAME              fbp, sart, mltr, tv, first, dbcn or dbcn_dngan; `--cfg job` shows its own keys
  checkpoint=CKPT         a .ckpt file, a run folder, pretrained:NAME or wandb:ARTIFACT
  init=CKPT               start an iterative model from this network's result
  xray=NAME|FILE          the tube, in place of the scan's own; xray.kvp=N changes one value; ideal needs no correction
  correct=true            false leaves scatter, beam hardening, metal and detector faults in the data
  align=true              false keeps the geometry, also where motion or a misplaced axis is found
  native=false            true runs a checkpoint on the scan's voxels, whatever it was trained on
  save_iterations=[1,10]  also write these iterations, and plot likelihood and error against all of them
  out=volume.npy          .npy, .nii, .nii.gz, .mha, .mhd, .tif or .dcm; for several scans, a folder or a {name} pattern
  pictures=true           also write a page that scrolls through the slices, and a synthetic 2D mammogram
  resume=auto             skip the scans that are finished, and complete the others; summary.csv lists them all
  launcher=joblib|slurm   spread the scans; launcher.n_jobs=N, or launcher.partition=NAME and the like
  identity=none           for .dcm: keep carries the exam's identifiers, and blind gives codes, for {code} in out=
  key=FILE                what the codes stand for; by default beside the output's folder
  memory_gb=null          the memory budget; by default what is free
  device=null             cpu, cuda, cuda:1 or mps; by default cuda where there is one
  detector=indirect       the detector's blur and noise, for dbcn, where the scan does not record them
  overwrite=false

`dbt inspect --help` lists the keys that say how to read a scan: geometry, angles, thickness_mm, blank and others.
"""

from dbt_lightning.cli.arguments import parse
from dbt_lightning.cli.settings import settings
from dbt_lightning.commands.reconstruct import reconstruct


def main(words: list[str]) -> None:
    given = settings("reconstruct", parse(words))
    reconstruct(given.pop("scan", None), **given)
