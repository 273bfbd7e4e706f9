"""What the user states: a prior, and what is known of the starts, the deaths and the survivors."""
