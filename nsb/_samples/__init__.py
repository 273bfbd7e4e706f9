"""A problem in internal units, with its data turned into sources of fresh draws."""
