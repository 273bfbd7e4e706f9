# The living at several times, in one table or in AnnData. Times are on the file's own clock. See docs/data.md.
name: snapshots
file: null  # required
time: null  # the column of times, which in AnnData is in obs
obsm: null  # the embedding of AnnData; null is X
columns: null
components: null  # keep only the first so many coordinates
labels: null  # {label: time, ...}, for labels that do not hold their own number
horizon: null  # by default the last snapshot
holdout_time: null  # leave this snapshot out, and score the prediction of it
alive: null  # {time: share, ...}, if some die or are born; or counts, if the rows count the living
growth: null  # a column with each row's prior rate of births less deaths
free: null  # true leaves a coordinate free at a time whose rows all lack it
deaths: null  # a table, which the next keys describe as for problem=table
death_time: null  # its column of times, by default named as `time`; none, if it has only places
killed_mass: null
event: null
death_values: null
censored_values: null
entry: null
weight: null
count: null
cell: null
time_unit: null
date_format: null
decimal: null
encoding: null
separator: null  # comma, semicolon, tab, bar, space or one sign
header: null
missing: null  # values that stand for none, as in [-999,unsorted]; rows with one are skipped
