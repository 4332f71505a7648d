defaults:
  - schema: geometry
  - geometry: null  # the exam's; without one, that which the volume fits, or else dbtor_fan
  - _self_

volume: null
voxel_mm: null
axes: null
labels: null
variable: null
levels_per_mm: null
clustering: unbiased

case: null  # tg195, in place of a volume
angles_deg: null

air_kerma_mgy: null  # the exam's, or else 1
energy_kev: null  # one energy, in place of the tube's spectrum
tube:  # left as it is: the exam's, or else W/Rh by thickness for DBT, and W/Al at 49 kV for breast CT
  kvp: null
  hvl_mm_al: null
  anode: null
  filter: null
  filter_mm: null
photons: null  # 2 million for a volume, and 10 million for tg195
seed: 0

out: dose.json
format: npy
overwrite: false
