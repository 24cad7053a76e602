"""Many solves: studies over sizes and channel draws, and the paper's experiment."""

from mbqcqp.studies._channels import LineOfSight, Rayleigh, Rician
from mbqcqp.studies._reproduction import reproduce
from mbqcqp.studies._study import Study
from mbqcqp.tables import read_table

__all__ = ["LineOfSight", "Rayleigh", "Rician", "Study", "read_table", "reproduce"]
