# Evidence that wanders until it reaches one of two bounds, in seconds.
defaults:
  - constant
  - _self_

name: bounds
sigma: 1.0
killing: 0
walls: [{kind: box, low: -1, high: 1}]
