"""The paper's experiment."""

from mbqcqp.studies._reproduction._experiment import reproduce

__all__ = ["reproduce"]
