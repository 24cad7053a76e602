"""Proofs that can be checked without an optimiser.

A claim rests on this package, on ``formulation`` for what the data mean, and on
``_support/linalg.py``. None of them imports a search, a scaled problem or a kernel.

- A bound, or infeasibility: ``certificate`` calls ``_bound``, which takes the value from
  ``_multipliers`` and the semidefinite condition from ``_loads`` or ``_shared``.
- Too few antennas, and the fixed costs that cannot be avoided: ``_dimensions``.
- The upper bound on a margin: ``_margin``, on top of those.
- The exact solver's bound: ``exact`` replays a tree with ``_trees``, on top of those.
- Feasible beams: ``formulation/_feasibility.py``.
"""

from mbqcqp.certificate.certificate import (
    Certificate,
    InfeasibilityProof,
    worst_case_probability,
    worst_case_ratio,
)

__all__ = ["Certificate", "InfeasibilityProof", "worst_case_probability", "worst_case_ratio"]
