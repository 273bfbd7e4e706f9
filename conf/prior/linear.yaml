# The drift is matrix @ x + offset.
name: linear
sigma: null
killing: null
matrix: null  # required
offset: null
walls: null
