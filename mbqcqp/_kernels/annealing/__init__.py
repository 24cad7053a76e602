"""The annealing of many starts at once."""
