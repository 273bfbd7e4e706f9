# @package _global_
# West Pacific storms, with one in three held out. The records are the JTWC's, from NOAA NCEI's IBTrACS
# (Knapp et al. 2010, Bulletin of the AMS 91).
defaults:
  - tracks@problem
  - _self_
  - override /prior: learned

problem:
  name: typhoons
  id: storm
  time: day
  columns: [lon, lat, wind, pressure]
  horizon: 16
  holdout: 0.333
