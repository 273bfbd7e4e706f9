"""The bridge of a linear prior, as sums of Gaussian experts: the mixture that fits the ends, and what it gives φ."""
