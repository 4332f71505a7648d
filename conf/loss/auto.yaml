# The model's own: see its `training` hints.
name: auto
