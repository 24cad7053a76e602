"""What follows from a problem, its beams and its schedule, whichever kind of result has them."""

import functools

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array, read_only
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._combining import combiners_and_sinrs
from mbqcqp.formulation._measures import demand_gains
from mbqcqp.formulation._rates import gains_with_shares
from mbqcqp.formulation._streams import MULTI_STREAM, RATE_SPLITTING
from mbqcqp.link import in_watts, snr_targets
from mbqcqp.problems._outline import n_cells


def decibels(ratio: Array | float) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(ratio))


def user_numbers(value: ArrayLike) -> Array:
    numbers = np.asarray(value)
    if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
        raise ValueError("skipped_users must be a list of whole numbers.")
    return read_only((np.unique(numbers) if numbers.size else numbers).astype(np.int64))


def has_cost_weights(formulation: Formulation) -> bool:
    return bool(formulation.costs.ndim > 1 or (formulation.costs != 1).any())


def has_fixed_costs(formulation: Formulation) -> bool:
    return formulation.switches is not None and bool(formulation.switches.costs.any())


def is_weighted(formulation: Formulation) -> bool:
    """Whether the objective is anything but the radiated power."""
    return has_cost_weights(formulation) or has_fixed_costs(formulation)


def own_demands(formulation: Formulation) -> Array | slice:
    """The demands that decode their user's own stream."""
    if formulation.streams is None or formulation.demand_streams is None:
        return slice(None)
    return formulation.demand_streams == formulation.streams[formulation.decisions.owners]


def is_wideband(formulation: Formulation) -> bool:
    """Whether a user needs its own stream on several channels."""
    owners = formulation.owners
    return owners is not None and (
        formulation.demand_streams is None
        or len(owners[own_demands(formulation)]) > formulation.n_users
    )


def ratio_name(formulation: Formulation) -> str:
    return "SINR" if formulation.n_streams > 1 else "SNR"


@attrs.frozen(eq=False, repr=False, slots=False)
class Readings:
    formulation: Formulation
    beamformers: Array
    assignment: Array
    skipped_users: Array = attrs.field(factory=lambda: np.zeros(0, dtype=np.int64))

    def check_numbers(self) -> None:
        skipped = self.skipped_users
        if len(skipped) and not 0 <= skipped[0] <= skipped[-1] < self.n_original:
            raise ValueError(f"skipped_users must lie between 0 and {self.n_original - 1}.")

    @property
    def users(self) -> Array:
        """The number that each user had before any was skipped."""
        return np.delete(np.arange(self.n_original), self.skipped_users)

    @property
    def n_original(self) -> int:
        return len(self.assignment) + len(self.skipped_users)

    def spread(self, values: Array, fill: float | str) -> Array:
        """One row for each original user, with ``fill`` for those who were skipped."""
        spread = np.full((self.n_original, *values.shape[1:]), fill, values.dtype)
        spread[self.users] = values
        return spread

    @property
    def beams(self) -> Array:
        """Shape (Q, G, N), even with one stream."""
        return self.beamformers.reshape(len(self.beamformers), -1, self.formulation.n_antennas)

    @property
    def beam_powers(self) -> Array:
        return abs2(self.beams).sum(axis=2)

    @property
    def slot_powers(self) -> Array:
        return self.beam_powers.sum(axis=1)

    @property
    def cell_powers(self) -> Array:
        """Shape (Q, B)."""
        by_antenna = abs2(self.beams).sum(axis=1)
        return by_antenna.reshape(len(by_antenna), n_cells(self.formulation), -1).sum(axis=2)

    @property
    def power_dbm(self) -> float | None:
        return (
            float(decibels(self.slot_powers.sum()) + 30)
            if in_watts(self.formulation.link)
            else None
        )

    @property
    def active_antennas(self) -> Array:
        return np.asarray(self.beams.any(axis=1))

    @functools.cached_property
    def demand_gains(self) -> Array:
        """Each demand's SINR over its target, shape (D, Q)."""
        return demand_gains(self.formulation, self.beams)

    @property
    def target_gains(self) -> Array:
        """The same, with what a common stream adds under rate splitting. It is 1 at the target."""
        if self.formulation.decoding == RATE_SPLITTING:
            return gains_with_shares(self.formulation, self.beams, self.assignment)
        return self.demand_gains

    @property
    def combined(self) -> tuple[Array, Array] | tuple[None, None]:
        """The combiners and their SINRs, where users have several streams."""
        if self.formulation.decoding != MULTI_STREAM:
            return None, None
        return combiners_and_sinrs(self.formulation, self.beams)

    def _in_worst_slot(self, values: Array) -> Array:
        """Each user's least value in its own slots, or its best if it has none."""
        worst = np.where(self.assignment, values, np.inf).min(axis=1)
        return np.where(self.assignment.any(axis=1), worst, values.max(axis=1))

    @property
    def margin_db(self) -> Array:
        return decibels(
            self._in_worst_slot(self.formulation.decisions.worst_by_user(self.target_gains))
        )

    @property
    def snr_db(self) -> Array:
        formulation, own = self.formulation, np.full(self.demand_gains.shape, np.inf)
        own[own_demands(formulation)] = self.demand_gains[own_demands(formulation)]
        gains = formulation.decisions.worst_by_user(own)
        return decibels(gains * snr_targets(formulation.link, len(gains))[:, None])

    @property
    def user_snr_db(self) -> Array:
        """Each user's SNR, shape (M,), in the worst of its slots."""
        return self._in_worst_slot(self.snr_db)
