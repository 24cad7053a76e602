"""Objectives on the rates, with their search and their result."""

from mbqcqp.rates.objectives import EnergyEfficiency, MaxMinRate, ProportionalFairness, SumRate
from mbqcqp.rates.result import RateResult
from mbqcqp.rates.utility import RateUtility

__all__ = [
    "EnergyEfficiency",
    "MaxMinRate",
    "ProportionalFairness",
    "RateResult",
    "RateUtility",
    "SumRate",
]
