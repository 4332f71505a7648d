# Our own model for any DBT scanner, with a learned fine stage and an uncertainty. pretrained:universal2 has this size.
_target_: dbt_lightning.models.Universal2
rounds: 4
widths: [8, 24, 40, 48, 48]
scale_per_mm: 0.05
fine_widths: [16, 32, 48]
trains: coarse  # or fine, as in experiment=pretrained_universal2_fine
