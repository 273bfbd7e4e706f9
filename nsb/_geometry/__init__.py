"""Walls, currents and regions, in the user's units."""
