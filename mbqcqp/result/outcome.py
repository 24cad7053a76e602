"""What every kind of result has, whichever objective and search it came from."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mbqcqp._support.validation import Array
from mbqcqp.control import Progress, Status
from mbqcqp.formulation import Formulation
from mbqcqp.result._readings import Readings
from mbqcqp.result._summary import Row, as_html, as_text


class Reported(ABC):
    """Beams on a problem, with what follows from them and a summary."""

    __slots__ = ()

    @property
    @abstractmethod
    def _readings(self) -> Readings: ...

    @abstractmethod
    def _rows(self) -> list[Row]:
        """The summary, as labels and texts."""

    @property
    def power(self) -> float:
        """The total power, weighted if slots have costs, plus any fixed costs."""
        readings = self._readings
        return readings.formulation.cost(readings.beamformers)

    @property
    def slot_powers(self) -> Array:
        """``norm(w_q) ** 2``, shape (Q,), not weighted. In watts if the link has a noise power."""
        return self._readings.slot_powers

    @property
    def power_dbm(self) -> float | None:
        """The sum of ``slot_powers`` in dBm, or None unless the link has a noise power."""
        return self._readings.power_dbm

    @property
    def margin_db(self) -> Array:
        """By how many dB each user beats its SNR target in the worst of its slots, shape (M,).

        A user that is not scheduled gets the margin of its best slot, which may be negative.
        """
        return self._readings.margin_db

    @property
    def snr_db(self) -> Array:
        """Each user's SNR in each slot, shape (M, Q). Without a link the target is 0 dB.

        With groups it is the SINR. A wideband user gets that of its worst subcarrier, and
        under channel errors it is that of the worst channel.
        """
        return self._readings.snr_db

    @property
    def active_antennas(self) -> Array:
        """Which antennas send anything in each slot, shape (Q, N), bool."""
        return self._readings.active_antennas

    @property
    def combiners(self) -> Array | None:
        """Each stream's MMSE combiner u, shape (Q, M d, R), or None without such receivers.

        The stream's symbol is estimated by ``u.conj() @ y`` from what the user's antennas receive.
        A combiner has norm 1, and is zero for a stream that is off.
        """
        return self._readings.combined[0]

    @property
    def stream_sinrs(self) -> Array | None:
        """The linear SINR behind each of the ``combiners``, shape (Q, M d), or None."""
        return self._readings.combined[1]

    def __str__(self) -> str:
        return as_text(self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._rows())


class Outcome(Reported):
    """Feasible beams, their value, and a proved bound on the value of any others."""

    __slots__ = ()

    if TYPE_CHECKING:  # Each kind declares these fields itself, in the order of its constructor.
        beamformers: Array
        assignment: Array
        formulation: Formulation
        status: Status
        timings: Mapping[str, float]
        history: tuple[Progress, ...]
        skipped_users: Array

    @property
    @abstractmethod
    def value(self) -> float:
        """What the objective makes of the beams."""

    @property
    @abstractmethod
    def bound(self) -> float:
        """The proved limit on ``value``: ``lower_bound`` for the power, else ``upper_bound``."""

    @property
    def ratio(self) -> float:
        """Upper bound over value. The optimum is at most this many times as good."""
        if self.value > 0:
            return self.bound / self.value
        return 1.0 if self.bound == self.value else math.inf

    @abstractmethod
    def verify(self, problem: Any = None) -> bool:
        """Whether the beams are feasible and reach the value, and the bound holds."""

    @property
    def _readings(self) -> Readings:
        return Readings(self.formulation, self.beamformers, self.assignment, self.skipped_users)

    @property
    def _without_design(self) -> "Outcome":
        """The result for the beams alone, which a design holds beside its phases."""
        return self

    @property
    @abstractmethod
    def _quantity(self) -> str:
        """What the value is, with its unit, as an axis would be labelled."""

    @abstractmethod
    def _figures(self) -> dict[str, Any]:
        """The objective's own figures, by the names that they have in exported files."""


def as_outcome(name: str, value: Any) -> Outcome:
    if isinstance(value, Outcome):
        return value
    is_path = isinstance(value, str | os.PathLike)
    remedy = "The path comes second." if is_path else "Pass what a solver's solve() returns."
    raise TypeError(f"{name} must be a Result, got {type(value).__name__}. {remedy}")
