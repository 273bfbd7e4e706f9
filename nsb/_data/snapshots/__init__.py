"""The third stage, for problem=snapshots."""
