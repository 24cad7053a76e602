"""The search that branches on the schedule, on switches and on a grid, for any other problem."""
