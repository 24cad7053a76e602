"""Rounders: each turns a relaxed solution into feasible beams and a schedule."""

from mbqcqp.rounders.annealing import AnnealingRounder
from mbqcqp.rounders.gaussian import GaussianRounder
from mbqcqp.rounders.polishing import polish
from mbqcqp.rounders.rounder import Candidate, Rounder

__all__ = ["AnnealingRounder", "Candidate", "GaussianRounder", "Rounder", "polish"]
