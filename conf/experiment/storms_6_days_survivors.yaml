# @package _global_
# The same horizon, with the places of the storms that outlive it.
defaults:
  - storms_6_days
  - _self_

problem:
  survivors: true
