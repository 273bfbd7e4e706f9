# @package _global_
# The path error against the dimension, in one run for each.
defaults:
  - override /problem: mixture

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem.dim: 2,4,8,16,32,64,128
