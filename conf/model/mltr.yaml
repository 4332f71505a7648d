# Maximum likelihood for transmission.
_target_: dbt_lightning.models.MLTR
iterations: 50
