# The winds that steer Atlantic storms, in degrees and days: westward below 27 N, eastward above, and slowly north.
defaults:
  - linear
  - _self_

name: steering
sigma: 3.0
killing: 0.0625
matrix: [[0, 0.35], [0, 0]]
offset: [-9.45, 1.5]
