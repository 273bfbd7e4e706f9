# One file each for the starts, the deaths and the survivors. See docs/data.md.
name: table
starts: null  # required
deaths: null
survivors: null
killed_mass: null
horizon: null
time: null  # none, if the deaths have only places
columns: null
free: null  # true if the columns that the deaths or the survivors lack are free there
weight: null
count: null
cell: null
origin: null
event: null  # the column of the deaths that tells them from censored lives
death_values: null  # its values that mean death; by default 1 or true
censored_values: null  # its values that mean censored; by default the others, unless one is doubtful
entry: null  # the column of the times at which lives came into view
start_time: null  # the column of the starts that says when each is released; the deaths are then on that clock
source: null  # the column of the starts that names each one's source
fit_sources: null  # true if the sources' shares are unknown
on_wall: null  # the column of the deaths that says which are on a wall; null leaves that to their places
time_unit: null
date_format: null
decimal: null
encoding: null
separator: null  # comma, semicolon, tab, bar, space or one sign
header: null
missing: null  # values that stand for none, as in [-999,NA]; rows with one are skipped
longitude: null  # the coordinate that wraps at 360, or false
