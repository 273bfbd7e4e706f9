# @package _global_
# The Atlantic storms that ship with nsb, trained on the endpoints of four storms in five.
defaults:
  - tracks@problem
  - _self_
  - override /prior: steering

problem:
  name: storms
  id: storm
  time: day
  columns: [lon, lat]
  horizon: 16
  holdout: 0.2
