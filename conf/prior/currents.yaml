# The drift is read from a NetCDF file of velocities. See docs/sources.md.
name: currents
sigma: null
killing: null
births: null
cost: null
walls: null  # others, beside the coast
file: null  # required
u: null  # the variables of the two velocities, if their names do not tell
v: null
time_unit: null  # that of the problem; null is its clock's, or else days
start: null  # the file's time at which the problem begins
coordinates: null  # the problem's two, if their names do not tell
coast: null  # absorbing, reflecting or none; null is absorbing if any velocity is missing
tolerance: null  # within which a death is on that coast
