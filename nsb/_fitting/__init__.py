"""Iterative proportional fitting: the half-steps, the rounds, and running them under Lightning."""
