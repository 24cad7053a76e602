"""The exact solver's branch-and-bound on boxes of the dual uplink's powers."""
