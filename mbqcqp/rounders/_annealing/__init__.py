"""The annealing of many starts at once, which finds the basins that the polish then descends in."""
