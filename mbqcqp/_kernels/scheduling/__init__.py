"""The local search for a schedule that meets linear rules."""
