models: []
checkpoints: []
model:
  iterations: null
size: quick
suite: 1
resume: null
launcher: null
device: null
out: benchmark
overwrite: false
