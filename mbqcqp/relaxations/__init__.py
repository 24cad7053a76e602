"""Relaxations: each turns a formulation into multipliers and a relaxed solution."""

from mbqcqp.relaxations.picos_sdp import PicosSDPRelaxation
from mbqcqp.relaxations.relaxation import Relaxation
from mbqcqp.relaxations.solution import RelaxedSolution
from mbqcqp.relaxations.structured import StructuredRelaxation

__all__ = ["PicosSDPRelaxation", "Relaxation", "RelaxedSolution", "StructuredRelaxation"]
