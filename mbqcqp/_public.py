"""The names that ``import mbqcqp`` offers."""

from mbqcqp._support.signatures import show_without_types
from mbqcqp.batches import BatchError, solve_many
from mbqcqp.certificate import Certificate, InfeasibilityProof
from mbqcqp.control import Control, Progress, Status
from mbqcqp.design import HybridResult, RisResult, optimize_hybrid, optimize_ris
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError, SolverError
from mbqcqp.evaluation import Evaluation, evaluate
from mbqcqp.exact import ExactCertificate, ExactSolver
from mbqcqp.fairness import MarginResult, MaxMargin, maximize_margin
from mbqcqp.formulation import Formulation
from mbqcqp.link import LinkBudget
from mbqcqp.objectives import LeastPower, Objective
from mbqcqp.problems import (
    AdmissionProblem,
    CovarianceProblem,
    LayeredProblem,
    MimoProblem,
    MultiCellProblem,
    MultiGroupProblem,
    MultiSlotProblem,
    MultiUserMimoProblem,
    Problem,
    RateSplittingProblem,
    SubbandProblem,
    TwoSlotProblem,
    WidebandProblem,
)
from mbqcqp.rates import (
    EnergyEfficiency,
    MaxMinRate,
    ProportionalFairness,
    RateResult,
    RateUtility,
    SumRate,
)
from mbqcqp.relaxations import (
    PicosSDPRelaxation,
    Relaxation,
    RelaxedSolution,
    StructuredRelaxation,
)
from mbqcqp.result import Result
from mbqcqp.rounders import AnnealingRounder, Candidate, GaussianRounder, Rounder, polish
from mbqcqp.shortcuts import solve
from mbqcqp.solver import Solver
from mbqcqp.stacking import Stack, stack

__all__ = [
    "AdmissionProblem",
    "AnnealingRounder",
    "BatchError",
    "Candidate",
    "Certificate",
    "Control",
    "CovarianceProblem",
    "EnergyEfficiency",
    "Evaluation",
    "ExactCertificate",
    "ExactSolver",
    "Formulation",
    "GaussianRounder",
    "HybridResult",
    "InfeasibilityProof",
    "InfeasibleError",
    "LayeredProblem",
    "LeastPower",
    "LinkBudget",
    "MarginResult",
    "MaxMargin",
    "MaxMinRate",
    "MimoProblem",
    "MultiCellProblem",
    "MultiGroupProblem",
    "MultiSlotProblem",
    "MultiUserMimoProblem",
    "NoSolutionFoundError",
    "Objective",
    "PicosSDPRelaxation",
    "Problem",
    "Progress",
    "ProportionalFairness",
    "RateResult",
    "RateSplittingProblem",
    "RateUtility",
    "Relaxation",
    "RelaxedSolution",
    "Result",
    "RisResult",
    "Rounder",
    "Solver",
    "SolverError",
    "Stack",
    "Status",
    "StructuredRelaxation",
    "SubbandProblem",
    "SumRate",
    "TwoSlotProblem",
    "WidebandProblem",
    "evaluate",
    "maximize_margin",
    "optimize_hybrid",
    "optimize_ris",
    "polish",
    "solve",
    "solve_many",
    "stack",
]

for _name in __all__:
    show_without_types(globals()[_name])
