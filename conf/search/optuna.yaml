# @package _global_
# Optuna looks for the learning rate with the best validation PSNR: dbt train -m search=optuna
defaults:
  - override /hydra/sweeper: optuna
hydra:
  sweeper:
    direction: maximize
    n_trials: 12
    n_jobs: 1
    sampler: {seed: 0, n_startup_trials: 4}  # with a seed, a second run asks for the same trials and skips them
    params:
      optimizer.lr: tag(log, interval(0.0003, 0.03))
