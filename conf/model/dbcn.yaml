# Detector blur and correlated noise, with an edge-preserving penalty.
_target_: dbt_lightning.models.DBCN
iterations: 10
subsets: 3
beta: 0.5
delta: 1.0
