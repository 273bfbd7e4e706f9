"""The commands nsb-train and nsb-sample, each in its folder, and what they share. Importing them imports no torch."""
