"""Errors, files, arrays and random streams: what every other room needs, with nothing about bridges."""
