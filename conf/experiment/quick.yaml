# @package _global_
# A few seconds of training, to try out a command.
rounds: 4
trainer:
  steps: 8
  paths: 64
  batch: 128
