"""The controlled and killed diffusion in internal units: its potentials, its paths and its density."""
