"""Priors and problems from whole tracks."""
