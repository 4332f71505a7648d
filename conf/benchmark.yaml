models: []
checkpoints: []
model:
  iterations: null
size: quick
device: null
out: benchmark
overwrite: false
