# MS-RDN at a laptop's size. experiment=ms_rdn_paper has the paper's.
_target_: dbt_lightning.models.MSRDN
slices: 3
features: 32
growth: 16
blocks: 4
units: 2
scale_per_mm: 0.03
normalise: null  # true takes the training patches' mean and standard deviation in its place, as the paper does
bf16: true
