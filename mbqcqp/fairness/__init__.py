"""Max-min fairness: the largest common SNR or SINR margin within a power budget."""

from mbqcqp.fairness.maximize import MaxMargin, maximize_margin
from mbqcqp.fairness.result import MarginResult
from mbqcqp.formulation._margins import at_margin

__all__ = ["MarginResult", "MaxMargin", "at_margin", "maximize_margin"]
