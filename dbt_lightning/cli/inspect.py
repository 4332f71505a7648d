"""Show what would be read from a scan, and check its geometry against the data.

usage: dbt inspect FILE [key=value ...]

  dbt inspect scan.h5
  dbt inspect dicom_folder out=look.png
  dbt inspect proj.mat geometry=fda_dbt
  dbt inspect views.tif geometry=my_scanner.yaml angles=angles.csv flat=air.tif dark=dark.tif
  dbt inspect views.raw geometry=ge_gen2 raw_shape=[21,1920,2304] raw_dtype=uint16

keys (`dbt reconstruct` and `dbt evaluate` read scans with the same ones):
  scan=FILE            a file, or a folder with a file a view; the same as FILE
  geometry=NAME|FILE   the scanner, if the scan does not hold it; geometry.KEY=VALUE sets one of its keys
  angles=FILE          each view's angle in degrees; angle_column=N picks a table's column
  reverse_angles=true  give the views their angles in the opposite order
  thickness_mm=N       the compressed breast's thickness
  xray=NAME|FILE       the tube, in place of the one in the file: w_al, w_rh, w_ag, mo_mo, mo_rh, rh_ag, or ideal for
                       data that need no correction; xray.kvp=N and its other keys change one value
  correct=false        leave scatter, beam hardening, metal and detector faults in the data
  align=false          keep the geometry, also where motion or a misplaced axis is found
  quantity=NAME        counts, transmission or line_integrals
  blank=N              the counts through air; or flat=FILE
  dark=N|FILE          what a pixel reads without radiation
  log_scale=N          for logarithmic raw images, the stored values to a factor of ten in intensity
  header=FILE          what describes the views: Hologic's private DICOM, .xtekct, RTK's XML or ASTRA's vectors
  gantry_deg=N         the C-arm's angle, where the header's angles include it and do not say how much
  axes=col,row,view    the stored order of the axes
  variable=NAME        the array in a MATLAB, HDF5 or .npz file
  raw_shape=[V,R,C]    for raw binary, with raw_dtype=uint16, raw_byte_order=little|big and raw_offset=BYTES
  out=FILE.png         the picture; by default the first free one of inspect.png, inspect-2.png, ...
  overwrite=true       replace it
"""

from itertools import count
from pathlib import Path

from dbt_lightning.cli.arguments import parse
from dbt_lightning.cli.settings import settings
from dbt_lightning.commands.inspect import inspect


def main(words: list[str]) -> None:
    arguments = parse(words)
    files, arguments.positional = arguments.positional, []
    given = settings("inspect", arguments)
    named = given.pop("scan", None) or []
    names = (Path("inspect.png" if n == 1 else f"inspect-{n}.png") for n in count(1))
    given["out"] = given["out"] or next(name for name in names if given.get("overwrite") or not name.exists())
    inspect([*files, *(named if isinstance(named, list) else [named])], **given)
