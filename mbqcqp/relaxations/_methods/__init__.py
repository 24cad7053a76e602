"""The methods that solve a relaxation. `structured` lists them in the order of preference."""
