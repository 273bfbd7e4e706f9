"""Measuring a trained process on fresh paths and held-out data, and judging it."""
