"""The inner loops of the methods that solve the semidefinite relaxation."""
