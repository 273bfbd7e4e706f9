# One file each for the starts, the deaths and the survivors. See docs/data.md.
name: table
starts: null  # required
deaths: null
survivors: null
killed_mass: null
horizon: null
time: null
columns: null
weight: null
count: null
cell: null
origin: null
time_unit: null
date_format: null
decimal: null
encoding: null
header: null
missing: null  # values that stand for none, as in [-999,NA]; rows with one are skipped
longitude: null  # the coordinate that wraps at 360, or false
