# @package _global_
# Simulated cells, of which one cluster rests and one divides (Sha et al. 2024; Zhang et al. 2025). See docs/growth.md.
defaults:
  - snapshots@problem
  - _self_

problem:
  name: genes
  time: time
  columns: [x1, x2]
  alive: counts
