# Detector blur and correlated noise, with an edge-preserving penalty.
_target_: dbt_lightning.models.DBCN
iterations: 10
subsets: 3
beta: 1.0
delta: 3.0
