"""Problems: each states itself as a formulation."""

from mbqcqp.problems.admission import AdmissionProblem
from mbqcqp.problems.covariance import CovarianceProblem
from mbqcqp.problems.multi_slot import MultiSlotProblem
from mbqcqp.problems.problem import Problem
from mbqcqp.problems.subband import SubbandProblem
from mbqcqp.problems.two_slot import TwoSlotProblem

__all__ = [
    "AdmissionProblem",
    "CovarianceProblem",
    "MultiSlotProblem",
    "Problem",
    "SubbandProblem",
    "TwoSlotProblem",
]
