"""Compare baselines and checkpoints on the same cases.

  dbt evaluate models=[fbp,mltr] checkpoints=[runs/first] out=results
  dbt evaluate models=[sart,tv] model.tv.weight=0.003 xray=w_al out=results
  dbt evaluate models=[mltr] phantom=breast.mhd density=true dose=true out=results
  dbt evaluate models=[fbp,sart] scan=[a.h5,b.h5] lesions=marks.csv out=results
  dbt evaluate models=[sart,mltr] geometry=ge_gen2 band_mm=[20,30] calcifications=15 cases=4 out=results

It writes report.html, metrics.json, cases.csv, lesions.csv, statistics.csv and settings.yaml: see
docs/guides/evaluate.md.

methods:
  models=[NAME,...]       classical methods
  checkpoints=[CKPT,...]  checkpoint files, run folders, pretrained:NAME or wandb:ARTIFACT
  validation_cases=2      simulated breasts on which the baselines are tuned; 0 for none
  tune_for=psnr_db        or interior_psnr_db, mass_sdnr, calcification_cnr or calcification_d_prime
  model.iterations=N      this length for every iterative method, untuned
  model.KEY=VALUE         any other key, for every method that has it; model.NAME.KEY=VALUE is for that one alone
  native=true             run checkpoints on the cases' voxels, whatever size they were trained on
  device=null             cpu, cuda, cuda:1 or mps; by default cuda where there is one

cases, simulated unless scan= is given:
  cases=5  seed=0  recipe=lobular|varied|swirled|oblique|clinical   procedural breasts from the test split
  phantom=FILES           your phantoms instead, with voxel_mm=, axes=, labels= and variable= as in `dbt simulate`
  scan=FILES              your scans, with or without labels, and with the keys of `dbt inspect`
  subjects=[A,A,B]        the subject of each file, where several are of one breast
  geometry=NAME           by default the first checkpoint's, or mammo890i; binned unless geometry.binning is given
  photons=16000  detector=ideal|indirect  tissues=dbt|dir_dbtnet_paper|ct
  xray=NAME               the tube to simulate, or to correct scans for; correct=false leaves the data as measured
  band_mm=[20,30]         only this range of y, at full resolution
  calcifications=N        scatter N specks in each case
  lesions=CSV             lesions to mark in scans or to insert in phantoms: [scan,]kind,z_mm,y_mm,x_mm,diameter_mm

further measures:
  density=true            glandularity, against the truth
  dose=true               mean glandular dose too, from dose_photons=500000 histories
  slice_mm=1              for a 2D geometry, the spacing of the coronal slices that are stacked for those two

  names.sart=SART         what table.md and table.tex call a method
  resume=auto  launcher=joblib|slurm   keep each case as a file, and spread the cases, as in `dbt trial`
  out=evaluation  overwrite=false
"""

from pathlib import Path

from dbt_lightning.cli.settings import compared
from dbt_lightning.commands.evaluate import evaluate
from dbt_lightning.studies.tables import print_comparison


def main(words: list[str]) -> None:
    methods, given = compared("evaluate", words)
    results = evaluate(methods, given.pop("scan", None) or None, **given)
    print_comparison(results.comparison)
    print(f"\nWrote the tables to {given['out']}. Open {Path(given['out'], 'report.html')} in a browser.")
