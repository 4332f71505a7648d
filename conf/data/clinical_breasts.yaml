# Breasts of patients' sizes, 20 to 90 mm thick, on the geometry's scanner.
defaults: [auto, _self_]
_target_: dbt_lightning.training.ClinicalBreasts
training: {photons: [1000, 4000, 16000]}
