"""The bound on a weighted sum of rates, from the capacity or with the interference left out."""
