"""A list of results as arrays."""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.result._readings import Readings
from mbqcqp.result.outcome import Outcome
from mbqcqp.stacking._canonical import canonical


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Stack:
    """K results as arrays, as :func:`stack` returns them. The arrays are yours to change.

    Attributes
    ----------
    beamformers : array of shape (K, Q, N), or (K, Q, G, N) with groups
        The beams in canonical form, and NaN where there is no result.
    assignment : array of shape (K, M, Q), bool
        The schedules, with the slots in the order of the beams. Nobody is served where there is no
        result. Users who were skipped keep their rows.
    power : array of shape (K,)
        Each result's power, and NaN where there is no result.
    value : array of shape (K,)
        Each result's value under its objective, likewise.
    lower_bound : array of shape (K,)
        Each result's proved bound on the least power, and NaN under another objective.
    upper_bound : array of shape (K,)
        Each result's proved bound on an objective that is maximised, and otherwise NaN.
    rates : array of shape (K, G), or None
        Each group's rate in bit/s/Hz, if any result is for an objective on the rates.
    solved : array of shape (K,), bool
        Where there is a result.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> mb.stack([mb.solve(mb.MultiSlotProblem([[1, 1j]])), None])
    Stack(1 of 2 solved, beamformers of shape (2, 1, 2))
    """

    beamformers: Array
    assignment: Array
    power: Array
    lower_bound: Array
    solved: Array
    value: Array = attrs.Factory(lambda self: self.power.copy(), takes_self=True)
    upper_bound: Array = attrs.Factory(lambda self: np.nan * self.power, takes_self=True)
    rates: Array | None = None

    def __len__(self) -> int:
        return len(self.solved)

    def __repr__(self) -> str:
        return (
            f"Stack({self.solved.sum()} of {len(self)} solved, beamformers of shape "
            f"{self.beamformers.shape})"
        )


def stack(results: Iterable[Outcome | None]) -> Stack:
    """Join results of the same sizes into arrays, in a canonical form that suits training labels.

    A beam may be turned by any phase, and equal slots may trade places, without any effect. A
    solver leaves both to chance, so they are fixed here. The beams stay feasible at the same power.

    **Phase.** Each beam is turned so that the first user it serves receives a real, positive
    amplitude, on its first subcarrier if it has several. For real beams that fixes the sign. Where
    that will not do, the first entry with at least 1 % of the beam's largest amplitude is made real
    and positive. That is so for phase-only beams, which then stay on their grid, for covariances,
    multi-antenna users and real beams on complex channels, and for a beam that serves nobody.

    **Order.** Slots that have the same channels, costs, limits and rules are sorted by the first
    user that they serve, then by the next, and so on. So empty ones come last. All other slots
    keep their places.

    Parameters
    ----------
    results : iterable of results or None
        Results of any objective or design. None stands for a failure, as in
        ``BatchError.results``. If there is no result at all, the axes of the slots,
        users and antennas have length 0.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.MultiSlotProblem([[1j, 0], [0, 2]], n_slots=2, max_users_per_slot=1)
    >>> labels = mb.stack([mb.solve(problem, seed=seed) for seed in range(3)])
    >>> labels.beamformers[0].round(6) + 0
    array([[0. +1.j, 0. +0.j],
           [0. +0.j, 0.5+0.j]])
    >>> bool((labels.assignment == labels.assignment[0]).all())
    True
    """
    if isinstance(results, str) or not isinstance(results, Iterable):
        hint = " Pass its attribute results." if hasattr(results, "results") else ""
        raise TypeError(f"results must be a list of results, got {type(results).__name__}.{hint}")
    entries = list(results)
    found = {
        index: _readings(index, entry) for index, entry in enumerate(entries) if entry is not None
    }
    beam_shape, schedule_shape = _common_shapes(found)
    is_complex = any(readings.formulation.is_complex for readings in found.values())
    beamformers = np.full((len(entries), *beam_shape), np.nan, complex if is_complex else float)
    schedules = np.zeros((len(entries), *schedule_shape), dtype=bool)
    for index, readings in found.items():
        beams, assignment = canonical(readings)
        beamformers[index] = beams.reshape(beam_shape)
        schedules[index, readings.users] = assignment
    figures = {
        name: np.array([getattr(entry, name, np.nan) for entry in entries], float)
        for name in ("power", "value", "lower_bound", "upper_bound")
    }
    rates = [getattr(entry, "rates", np.nan) for entry in entries]
    return Stack(
        beamformers=beamformers,
        assignment=schedules,
        solved=np.array([entry is not None for entry in entries], dtype=bool),
        rates=np.array(np.broadcast_arrays(*rates)) if any(map(np.ndim, rates)) else None,
        **figures,
    )


def _readings(index: int, entry: Any) -> Readings:
    if not isinstance(entry, Outcome):
        raise TypeError(f"results[{index}] must be a Result or None, got {type(entry).__name__}.")
    return entry._readings


def _common_shapes(found: dict[int, Readings]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shape of the beams and that of the schedule, which all results must share."""
    first_with: dict[tuple[tuple[int, ...], tuple[int, ...]], int] = {}
    for index, readings in found.items():
        shapes = readings.beamformers.shape, (readings.n_original, len(readings.beamformers))
        first_with.setdefault(shapes, index)
    if len(first_with) > 1:
        one, other, *_ = (
            f"results[{index}] has {schedule[0]} users and beams of shape {beams}"
            for (beams, schedule), index in first_with.items()
        )
        raise ValueError(f"{one}, but {other}. Stack the results of each size on their own.")
    return next(iter(first_with), ((0, 0), (0, 0)))
