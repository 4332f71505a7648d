# Scans simulated from your own labelled phantoms or attenuation volumes.
defaults: [auto, _self_]
_target_: dbt_lightning.training.PhantomFolder
folder: ???
voxel_mm: null
axes: null
labels: null
training: {photons: [1000, 4000, 16000]}
