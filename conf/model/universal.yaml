# Our own model for any DBT scanner, at the scan's resolution. pretrained:universal has this size.
_target_: dbt_lightning.models.Universal
rounds: 4
widths: [8, 24, 40, 48, 48]
scale_per_mm: 0.05
