"""Branch-and-bound to a proved optimum."""

from mbqcqp.certificate.exact import ExactCertificate
from mbqcqp.exact.solver import ExactSolver

__all__ = ["ExactCertificate", "ExactSolver"]
