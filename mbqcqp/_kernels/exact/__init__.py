"""The relaxations at the nodes of the exact solver's tree on phases."""
