"""The third stage, for problem=table."""
