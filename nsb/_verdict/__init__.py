"""Measuring a trained process on fresh paths and raw rows, and judging it."""
