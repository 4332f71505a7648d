# RED-CNN at a laptop's size. experiment=red_cnn_paper has the paper's.
_target_: dbt_lightning.models.REDCNN
slices: 3
layers: 10
filters: 32
scale_per_mm: 0.03
normalise: null  # true takes the training patches' mean and standard deviation in its place, as the paper does
bf16: true
