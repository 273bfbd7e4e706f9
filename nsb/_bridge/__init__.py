"""The result: the learned process in the user's units, its report, and its saved form."""
