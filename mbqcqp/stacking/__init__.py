"""Many results as arrays, in a canonical form."""

from mbqcqp.stacking.stack import Stack, stack

__all__ = ["Stack", "stack"]
