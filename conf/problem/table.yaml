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
