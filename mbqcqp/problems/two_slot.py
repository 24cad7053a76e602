"""The paper's problem P1."""

import attrs

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array, as_count
from mbqcqp.problems.multi_slot import MultiSlotProblem


def _two(value: int) -> int:
    if as_count("n_slots", value) != 2:
        raise ValueError(f"n_slots is {value}, but a TwoSlotProblem has 2. Use MultiSlotProblem.")
    return 2


@open_to_subclasses
@attrs.frozen(eq=False, repr=False, slots=False)
class TwoSlotProblem(MultiSlotProblem):
    r"""Serve each user in one of two slots, at the least total power.

    This is :class:`MultiSlotProblem` with two slots and priorities of one:

    .. math::

        \min \|w_0\|^2 + \|w_1\|^2 \quad \text{subject to} \quad
        \max_q |h_i^H w_q|^2 \ge \gamma_i \sigma_i^2

    for the target :math:`\gamma_i` and the noise :math:`\sigma_i^2` of ``link``.

    Parameters
    ----------
    channels : array of shape (M, N)
        The channels, with one row a user.
    n_slots : int
        Always 2. It is accepted so that this class can stand in for the other.
    **options
        Every option of :class:`MultiSlotProblem` from ``field`` to ``assignment``, such as
        ``link`` and the limits.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> round(mb.Solver().solve(mb.TwoSlotProblem([[1, 1j]]), seed=0).power, 6)
    0.5
    """

    n_slots: int = attrs.field(default=2, converter=_two, kw_only=True)
    priorities: Array = attrs.field(default=1, init=False)  # type: ignore[assignment]
