"""Phases that shape the channels, designed together with the beams."""

from mbqcqp.design.hybrid import optimize_hybrid
from mbqcqp.design.results import HybridResult, RisResult
from mbqcqp.design.ris import optimize_ris

__all__ = ["HybridResult", "RisResult", "optimize_hybrid", "optimize_ris"]
