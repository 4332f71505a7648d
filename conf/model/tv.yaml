# Least squares with total variation, by a primal-dual method.
_target_: dbt_lightning.models.TV
iterations: 150
weight: 0.001
