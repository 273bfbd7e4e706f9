# One file each for the starts, the deaths and the survivors. See docs/data.md.
name: table
starts: null  # required
deaths: null
survivors: null
killed_mass: null
horizon: null
time: null  # none, if the deaths have only places
columns: null
weight: null
count: null
cell: null
origin: null
event: null  # the column of the deaths that tells them from censored lives
death_values: null  # its values that mean death; by default 1 or true
censored_values: null  # its values that mean censored; by default the others, unless one is doubtful
entry: null  # the column of the times at which lives came into view
time_unit: null
date_format: null
decimal: null
encoding: null
separator: null  # comma, semicolon, tab, bar, space or one sign
header: null
missing: null  # values that stand for none, as in [-999,NA]; rows with one are skipped
longitude: null  # the coordinate that wraps at 360, or false
