# Breasts of patients' sizes, on a new scanner for each batch. Of the geometry, only its pixel and voxel sizes count.
defaults: [auto, _self_]
_target_: dbt_lightning.training.ManyScanners
arcs_deg: [15, 60]
views: [9, 25]
tilting: 0.35  # the share of scanners whose detector tilts
training: {photons: [500, 1000, 2000, 4000, 8000, 16000, 32000]}
