"""usage: dbt simulate [phantom=FILE] [geometry=NAME] [xray=NAME] [photons=N] [detector=NAME] [seed=0] out=scan.h5

Scans a random breast, or your own phantom, and writes the projections with their label. With a folder as out=, it
writes raw DICOM as a hologic_dimensions, ge_pristina, ge_senoclaire or siemens_inspiration does, with its tube.

  dbt simulate geometry=mammo890i geometry.binning=4 out=scan.h5
  dbt simulate geometry.binning=4 xray=w_al xray.kvp=30 out=scan.h5
  dbt simulate phantom=pc_1_crop.mhd photons=2000 detector=indirect out=scan.h5
  dbt simulate geometry=ge_pristina geometry.binning=4 view=mlo flaws.thickness_error_mm=-3 out=exam

keys:
  geometry=mammo890i      used at its full size, unless geometry.binning=N
  geometry.keep_views=9   only the central 9 views, or a list of view numbers
  angles=FILE             the view angles in degrees, from a file or as [a,b,...]; angle_column=N picks a table's column
  xray=ideal              one energy and no scatter; or w_al, w_rh, w_ag, mo_mo, mo_rh, rh_ag, any, or a YAML file
  xray.KEY=VALUE          kvp, filter_mm, paddle_mm, absorber, scatter=true|false|monte_carlo; `--cfg job` shows all
  correct=false           true writes the scan with its scatter and beam hardening taken out
  photons=auto            per unbinned pixel in air: 16000, or by exposure control for DICOM; null for no noise
  detector=ideal          or indirect, with detector.blur_sigma_pixels, detector.mtf and detector.readout_photons
  lesions=simple          or realistic, held_out, none: ellipsoids, or masses and calcifications of real shapes
  thickness_mm=null       the random breast's; by default it is drawn
  view=cc, laterality=L   or mlo, with a pectoral muscle; or R
  paddle_tilt_deg=0       by how much the paddle falls toward the nipple
  flaws.KEY=VALUE         motion_mm, motion=jerk|drift|random, motion_toward=chest_wall|nipple, creep_mm,
                          angle_error_deg, axis_offset_mm, axis_tilt_deg, spot_paddle_mm, markers, clips, implant=true,
                          eggshells, solid_calcifications, stuck_pixels, weak_lines, zingers, gain_percent
                          for DICOM: saturation=marked|clipped|none, ceiling, offset, thickness_error_mm, kvp_error,
                          missing_tags=[FilterMaterial,Grid]
  recipe=lobular          or varied, swirled: the random breast's texture
  tissues=null            the attenuation values: dbt, dir_dbtnet_paper or ct; by default as the geometry suggests
  voxel_mm, axes, labels  what a phantom file does not say of itself
  variable=NAME           its array, if a MATLAB, HDF5 or .npz file has several
  overwrite=false
"""

from dbt_lightning.cli.arguments import parse
from dbt_lightning.cli.settings import settings
from dbt_lightning.commands.simulate import simulate


def main(words: list[str]) -> None:
    simulate(**settings("simulate", parse(words)))
