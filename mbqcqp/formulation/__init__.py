"""The data that every stage reads."""

from mbqcqp.formulation.formulation import Formulation

__all__ = ["Formulation"]
