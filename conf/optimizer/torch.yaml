# Any PyTorch optimiser. Keys that are not here go to its class: optimizer._target_=torch.optim.SGD +optimizer.momentum=0.9
_target_: torch.optim.AdamW
lr: ${hints.lr}
schedule: cosine
decay: 0.5
decay_steps: 1000
warmup_steps: 20  # but at most a fifth of the run
ramp_steps: null  # a warm-up that a short run does not shorten; null is 100 with init=, and else none
