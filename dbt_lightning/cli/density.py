"""dbt density: label a volume as air, skin, fat, gland, muscle and implant, and measure its glandularity by mass.

  dbt density volume=volume.nii.gz out=density.json
  dbt density volume=volume.npy voxel_mm=[1,0.2,0.2] out=density.json
  dbt density volume=phantom.mhd
  dbt density volume='volumes/*.nii.gz' out=densities    # a folder, with summary.csv

It writes density.json, density_labels.npy and density.png.
The labels are 0 air, 1 fat, 2 gland, 3 skin, 7 muscle, 8 a silicone implant and 9 a saline one.

  volume=FILE                a reconstruction in 1/mm, or a labelled phantom
  voxel_mm=[dz,dy,dx]        if neither the file nor the record beside it says
  geometry=NAME              a geometry of the same shape, to take it from
  axes=zxy                   the stored order, if it is not zyx
  labels={0:air,5:fat,…}     what a phantom's own labels stand for
  variable=NAME              the array, if a MATLAB, HDF5 or .npz file has several
  levels_per_mm=[fat,gland]  the two tissues' attenuation, in place of an estimate
  clustering=paper           plain fuzzy c-means, which is biased when one tissue is rare
  format=nii.gz              the label volume's format (npy unless told)
  overwrite=true             replace existing outputs
"""

from dbt_lightning.cli.arguments import parse
from dbt_lightning.cli.settings import settings
from dbt_lightning.commands.density import density


def main(words: list[str]) -> None:
    given = settings("density", parse(words))
    density(given.pop("volume", None), **given)
