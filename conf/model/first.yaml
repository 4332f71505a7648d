# ASD-POCS from FDK, with the settings of Fu et al. 2020.
_target_: dbt_lightning.models.FIRST
iterations: 100
tv_iterations: 30
beta: 1.0
beta_reduction: 0.995
alpha: 0.001
alpha_reduction: 0.95
r_max: 0.95
subsets: 10
