# RED-CNN at a laptop's size. experiment=red_cnn_paper has the paper's.
_target_: dbt_lightning.models.REDCNN
slices: 3
layers: 10
filters: 32
scale_per_mm: 0.03
bf16: true
training: {geometry: koning_bct, max_steps: 800, lr: 1.0e-3, loss: l1, batch_size: 8, patch: 32, reuse: 40}
