# Every device of each node.
defaults: [default]
strategy: ddp
devices: auto
num_nodes: 1
