# @package _global_
# What bare `dbt train` does.
defaults:
  - override /geometry: mammo890i
  - override /model: dir_dbtnet
