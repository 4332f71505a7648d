# Adam in the eigenbasis of the gradients (Vyas et al. 2024), which learns far more in a short run.
algorithm: soap
lr: ${hints.lr}
betas: [0.9, 0.99]
weight_decay: 0.0
schedule: cosine  # or step, constant
decay: 0.5  # step: multiply by this every decay_steps
decay_steps: 1000
warmup_steps: 20  # but at most a fifth of the run
ramp_steps: null  # a warm-up that a short run does not shorten; null is 100 with init=, and else none
