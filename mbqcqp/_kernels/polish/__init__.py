"""Local methods that turn beams into feasible, locally optimal ones."""
