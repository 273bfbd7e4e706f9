# @package _global_
# Two monkeys' choices and reaction times, from Roitman and Shadlen (2002, Journal of Neuroscience 22). See docs/walls.md.
defaults:
  - _self_
  - override /prior: bounds

problem:
  name: choices
  coherence: null  # 0, 0.032, 0.064 (the default), 0.128, 0.256 or 0.512
  monkey: null  # 1 or 2; null takes both
  horizon: null  # in seconds; null is the longest reaction time
