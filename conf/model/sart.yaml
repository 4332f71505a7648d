# SART with ordered subsets.
_target_: dbt_lightning.models.SART
iterations: 5
subsets: 25
relaxation: 0.5
