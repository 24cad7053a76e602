"""What a solve is for, the run that it happens in, and the objective of the least power."""

from mbqcqp.objectives.least_power import LeastPower
from mbqcqp.objectives.objective import Objective

__all__ = ["LeastPower", "Objective"]
