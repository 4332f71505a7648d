"""dbt dose: the mean glandular dose to a breast, by Monte Carlo photon transport. It needs the extra `dose`.

  dbt dose volume=volume.nii.gz out=dose.json
  dbt dose volume=phantom.mhd geometry=siemens_inspiration air_kerma_mgy=5 out=dose.json
  dbt dose volume=volume.npy voxel_mm=[1,0.2,0.2] energy_kev=20 out=dose.json
  dbt dose volume='volumes/*.nii.gz' out=doses    # a folder, with summary.csv
  dbt dose case=tg195 angles_deg=[0] energy_kev=16.8 photons=10000000 out=dose.json

It writes dose.json, dose_map.npy (mGy) and dose.png.
A volume from `dbt reconstruct` is irradiated with its exam's tube, geometry and air kerma, unless you give others.

  volume=FILE          a labelled phantom or a reconstruction, read with the keys of `dbt density --help`
  geometry=NAME        the views and the field; with no exam, the one that the volume fits, or else dbtor_fan
  case=tg195           case 3 of AAPM Report 195, in place of a volume and a geometry
  angles_deg=[…]       the views' angles, in place of the geometry's or of the case's 0
  air_kerma_mgy=N      the whole scan's (1 if unknown), unscattered: on top of the breast in DBT, and on the axis in CT
  tube.kvp=28 tube.hvl_mm_al=0.53|tube.filter_mm=0.05 [tube.anode=W] [tube.filter=Rh]
                       the spectrum; with no exam, W/Rh by thickness in DBT, and W/Al at 49 kV in CT
  energy_kev=20        one energy, in place of a spectrum
  photons=N seed=0     histories to follow: 2 million for a volume, and 10 million for the case
  format=nii.gz        the map's format (npy unless told)
  overwrite=true       replace existing outputs
"""

from dbt_lightning.cli.arguments import parse
from dbt_lightning.cli.settings import settings
from dbt_lightning.commands.dose import dose


def main(words: list[str]) -> None:
    dose(**settings("dose", parse(words)))
