"""The third stage, for problem=tracks."""
