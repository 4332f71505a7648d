# @package _global_
# One Slurm job for each job of a sweep, through submitit. Set hydra.launcher.partition and hydra.launcher.account.
defaults:
  - override /hydra/launcher: submitit_slurm
hydra:
  launcher:
    nodes: ${oc.select:trainer.num_nodes,1}
    tasks_per_node: ${trainer.devices}  # a task for each rank
    gpus_per_node: ${trainer.devices}
    cpus_per_task: 8
    mem_gb: 32
    timeout_min: 240
    signal_delay_s: 120  # time to save before the limit
    max_num_timeout: 20  # how often a job is requeued, each time going on from its checkpoint
