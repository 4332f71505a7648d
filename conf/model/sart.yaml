# SART with ordered subsets.
_target_: dbt_lightning.models.SART
iterations: 10
subsets: 25
relaxation: 0.8
