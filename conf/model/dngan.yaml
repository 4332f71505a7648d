# The denoiser of dbcn_dngan. experiment=dngan_suite trains one for each noise level.
_target_: dbt_lightning.models.DNGAN
layers: 10
filters: 32
bf16: true
training: {max_steps: 600, lr: 1.0e-3, loss: adversarial, batch_size: 8, patch: 32, reuse: 100, baselines: [dbcn]}
