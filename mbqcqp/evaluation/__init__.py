"""Beams from anywhere, held against a problem and its bound."""

from mbqcqp.evaluation.evaluation import Evaluation, evaluate

__all__ = ["Evaluation", "evaluate"]
