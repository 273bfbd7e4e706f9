# The drift is matrix @ x + offset.
name: linear
sigma: null
killing: null
births: null
cost: null
matrix: null  # required
offset: null
walls: null
