"""Problems: each states itself as a formulation."""

from mbqcqp.problems.admission import AdmissionProblem
from mbqcqp.problems.covariance import CovarianceProblem
from mbqcqp.problems.layered import LayeredProblem
from mbqcqp.problems.mimo import MimoProblem
from mbqcqp.problems.multi_cell import MultiCellProblem
from mbqcqp.problems.multi_group import MultiGroupProblem
from mbqcqp.problems.multi_slot import MultiSlotProblem
from mbqcqp.problems.multi_user_mimo import MultiUserMimoProblem
from mbqcqp.problems.problem import Problem
from mbqcqp.problems.rate_splitting import RateSplittingProblem
from mbqcqp.problems.subband import SubbandProblem
from mbqcqp.problems.two_slot import TwoSlotProblem
from mbqcqp.problems.wideband import WidebandProblem

__all__ = [
    "AdmissionProblem",
    "CovarianceProblem",
    "LayeredProblem",
    "MimoProblem",
    "MultiCellProblem",
    "MultiGroupProblem",
    "MultiSlotProblem",
    "MultiUserMimoProblem",
    "Problem",
    "RateSplittingProblem",
    "SubbandProblem",
    "TwoSlotProblem",
    "WidebandProblem",
]
