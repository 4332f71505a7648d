# A U-Net on FBP, at a laptop's size. experiment=unet_paper has the paper's.
_target_: dbt_lightning.models.UNet
depth: 4
filters: 16
scale_per_mm: 0.05
bf16: true
training: {max_steps: 600, lr: 2.0e-3, batch_size: 8, reuse: 40}
