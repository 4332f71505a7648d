# Bands that are crowded with lesions, for the fine stage of universal2. Each draws its own scanner, tube and dose.
defaults: [auto, _self_]
_target_: dbt_lightning.training.LesionBands
