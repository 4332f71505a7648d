# Detector blur and correlated noise, with an edge-preserving penalty.
_target_: dbt_lightning.models.DBCN
iterations: 10
subsets: 9
beta: 3.0
delta: 1.5
