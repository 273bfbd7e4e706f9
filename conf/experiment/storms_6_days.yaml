# @package _global_
# Many storms outlive this horizon, and the bridge is not told where they are.
defaults:
  - override /problem: storms

problem:
  horizon: 6
