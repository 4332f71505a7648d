# The logarithm of the mean squared error, with calcifications compressed, over the voxels that a ray meets.
_target_: dbt_lightning.training.losses.log_mse
