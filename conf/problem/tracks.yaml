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
time_unit: null
date_format: null
decimal: null
encoding: null
