# The drift, a full sigma and the killing rate are learned from whole tracks. See docs/learned.md.
defaults:
  - constant  # its keys replace the learned parts
  - _self_

name: learned
file: null  # a table of tracks; null is the training tracks of problem=tracks
# How that file is read, as for problem=tracks. null is the problem's own value.
id: null
time: null
columns: null
event: null
death_values: null
censored_values: null
event_time: null
end: null
time_unit: null
date_format: null
decimal: null
encoding: null
separator: null
header: null
missing: null
longitude: null
max_gap: null
ties: null
stranded: null
backward: null
