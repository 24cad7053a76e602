"""A formulation in the well-conditioned coordinates that the numerical methods work in."""

from mbqcqp._scaled.scaled import Scaled
from mbqcqp._scaled.scaling import reduced_dimension, scale

__all__ = ["Scaled", "reduced_dimension", "scale"]
