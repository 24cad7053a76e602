"""Branch-and-bound to a proved optimum."""

from mbqcqp.exact.certificate import ExactCertificate
from mbqcqp.exact.solver import ExactSolver

__all__ = ["ExactCertificate", "ExactSolver"]
