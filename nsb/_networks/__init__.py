"""Functions that are fitted: the networks, density ratios and Gaussian mixtures."""
