# One long table, with a row for each track at each time. See docs/data.md.
name: tracks
file: null  # required
id: null
time: null
columns: null
horizon: null
killed_mass: null
survivors: null
holdout: null
seed: null  # chooses the tracks that are held out
event: null  # the column that tells deaths from censored tracks, or last_time
death_values: null  # its values that mean death; by default 1 or true
censored_values: null  # its values that mean censored; by default the others, unless one is doubtful
event_time: null  # the column of the event's time, if that is after the last row
end: null  # with event=last_time, the time at which the recording ends
time_unit: null
date_format: null
decimal: null
encoding: null
separator: null  # comma, semicolon, tab, bar, space or one sign
header: null
missing: null  # values that stand for none, as in [-999,NA]; rows with one are skipped
longitude: null  # the coordinate that wraps at 360, or false
max_gap: null  # a longer gap begins a new track
ties: null  # average or split, where an id covers the same times twice
stranded: null  # true ends each track at its last move
backward: null  # true for a run backward in time, false for a table with the newest rows first
calendar: null  # true starts each track at its own time, and not at the age 0
