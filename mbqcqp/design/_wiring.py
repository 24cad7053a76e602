"""Which RF chain feeds which antenna, and whether that can serve a problem."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from mbqcqp._support.limits import check_entries
from mbqcqp._support.validation import Array, as_array, as_count, as_flag, as_scalar, list_some
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._checks import as_labels


class Wiring(NamedTuple):
    mask: Array  # (N, K), true where a phase shifter joins a chain to an antenna
    n_matrices: int  # 1 if all slots share an analog matrix, and otherwise Q
    stream_chains: Array | None  # (1 or Q, G, K), the chains of streams with antennas of their own

    @property
    def n_chains(self) -> int:
        return self.mask.shape[1]


def as_wiring(formulation: Formulation, n_chains: Any, subarrays: Any, shared: Any) -> Wiring:
    _check_problem(formulation)
    n_chains = as_count("n_chains", n_chains)
    n_matrices = 1 if _is_shared(formulation, shared) else formulation.n_slots
    check_entries("analog", (formulation.n_slots, formulation.n_antennas, n_chains))
    mask = _as_mask(subarrays, formulation.n_antennas, n_chains)
    if len(idle := np.flatnonzero(~mask.any(axis=0))):
        raise ValueError(
            f"subarrays gives chain {list_some(idle)} none of the {len(mask)} antennas. Lower "
            f"n_chains, which is {n_chains}, or give each chain an antenna."
        )
    return Wiring(mask, n_matrices, _stream_chains(formulation, mask))


def _check_problem(formulation: Formulation) -> None:
    if formulation.phase_only:
        raise ValueError(
            "The problem has phase_only or phase_bits, which describe an array without a digital "
            "part. Leave them out, and pass bits to optimize_hybrid for quantised phase shifters."
        )
    if formulation.switches is not None:
        raise ValueError(
            "The problem switches antennas off, as max_active_antennas and cell_costs do, but a "
            "phase shifter feeds its antenna whenever its chain sends. Leave those options out."
        )
    if not formulation.is_complex:
        raise ValueError(
            "The problem is real, but phase shifters make complex beams. Give it field='complex', "
            "or channels of a complex dtype."
        )


def _is_shared(formulation: Formulation, shared: Any) -> bool:
    if shared is not None:
        return as_flag("shared_analog", shared)
    if len(formulation.demands) > 1:
        warnings.warn(
            f"Each of the {formulation.n_slots} sub-bands gets an analog matrix of its own, which "
            "looks better than an array can be, since all sub-bands pass through the same phase "
            "shifters at once. Pass shared_analog=True for one matrix, or shared_analog=False if "
            "the channels are those of time slots.",
            stacklevel=5,
        )
    return False


def _as_mask(subarrays: Any, n_antennas: int, n_chains: int) -> Array:
    chains = np.arange(n_chains)
    if isinstance(flag := as_scalar(subarrays), bool):
        blocks = np.arange(n_antennas) * n_chains // n_antennas
        return (blocks[:, None] == chains) | (not flag)
    given = as_array("subarrays", subarrays)
    if given.shape == (n_antennas, n_chains) and np.isin(given, (0, 1)).all() and given.any():
        return given != 0
    if given.size != n_antennas:
        raise ValueError(
            f"subarrays has shape {given.shape}. Give True for equal blocks, the chain of each of "
            f"the {n_antennas} antennas, or a mask of shape (antennas, n_chains) = "
            f"{(n_antennas, n_chains)}."
        )
    labels = as_labels("subarrays", given.ravel(), n_antennas, "antenna", allow_gaps=True)
    if labels.max() >= n_chains:
        raise ValueError(
            f"subarrays names chain {labels.max()}, but n_chains is {n_chains}, and the chains are "
            "numbered from 0."
        )
    return labels[:, None] == chains


def _stream_chains(formulation: Formulation, mask: Array) -> Array | None:
    """A stream with antennas of its own may use the chains that feed no other antenna."""
    if (antennas := formulation.stream_antennas) is None:
        return None
    inside, outside = antennas @ mask, ~antennas @ mask
    is_fed = np.asarray(inside.any(axis=2) | ~antennas.any(axis=2))
    if (inside & outside).any() or not is_fed.all():
        raise ValueError(
            "The problem confines streams to antennas of their own, as cells does, but a chain "
            "feeds antennas on both sides of such a border, or a stream has no chain. Give "
            "subarrays that lie within the cells."
        )
    return np.asarray(inside)
