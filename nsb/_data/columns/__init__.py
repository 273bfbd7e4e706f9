"""The second stage: a Sheet's columns become numbers, times and flags."""
