"""The gradient of the least power in the channels, by the envelope theorem.

At a local optimum with multipliers y, a change of demand i moves the power as it moves the
Lagrangian. With the weights e of its row, which are 1 for its own stream, the gradient is

    -2 sum_q y_iq A_iq h_i,    A_iq = sum_g e_ig w_qg w_qg^H
"""

import warnings

import numpy as np

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.threads import one_blas_thread
from mbqcqp._support.validation import Array, name_users
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import demand_gains
from mbqcqp.formulation._samples import on_samples
from mbqcqp.formulation._source import Source
from mbqcqp.formulation._traits import n_phases
from mbqcqp.link import oriented
from mbqcqp.rounders._stationary import Stationary, stationary_point

# Beams that a descent can lower by more than this share of their power are no local optimum.
_MOST_DESCENT = 0.01


def source_of(formulation: Formulation) -> Source:
    """A formulation that a subclass made is taken to hold its channels, normalised by its link."""
    if formulation.source is not None:
        return formulation.source
    n_slices, n_demands, n_antennas, rank = formulation.demands.shape
    scales = np.ones(formulation.n_users)
    scales = scales if formulation.link is None else formulation.link.normalize(scales)
    shape = (n_slices,) * (n_slices > 1) + (n_demands,) + (rank,) * (rank > 1) + (n_antennas,)
    kind = "by slot" if n_slices > 1 else "channels"
    return Source(shape, kind, (1,), np.arange(n_demands), scales[formulation.decisions.owners])


def channel_gradient(formulation: Formulation, point: Stationary) -> Array:
    """In the shape, the units and the convention of the raw channels or covariances."""
    source = source_of(formulation)
    problem = on_samples(formulation, point.samples)
    beams = point.beams
    demands = point.samples.demands if point.samples.demands.size else slice(None)
    rows, scales = source.rows[demands], source.scales[demands]
    weights = point.multipliers.T[..., None] * problem.stream_layout.signs() * scales[:, None]
    if source.kind == "covariances":
        outer = beams[..., :, None] * beams[..., None, :].conj()
        by_demand = -np.tensordot(weights * scales[:, None], outer, ((0, 2), (0, 1)))[None]
    else:
        amplitudes = beams.conj()[:, None] @ problem.demands
        by_demand = -2 * (weights[..., None] * amplitudes).swapaxes(2, 3) @ beams[:, None]
        parts = np.split(by_demand, len(source.parts), axis=2)
        by_demand = np.tensordot(source.parts, parts, 1)
    by_demand = by_demand if source.kind == "by slot" else by_demand.sum(axis=0, keepdims=True)
    gradient = np.zeros(source.shape, by_demand.dtype)
    by_row = gradient.reshape(len(by_demand), -1, *by_demand.shape[2:]).swapaxes(0, 1)
    np.add.at(by_row, rows, by_demand.swapaxes(0, 1))
    return oriented(formulation.link, gradient)


def _warn_of_kinks(formulation: Formulation, point: Stationary, assignment: Array) -> None:
    """Binding demands of one stream with the same channel have no multipliers of their own."""
    owners, streams = formulation.decisions.owners, formulation.stream_layout.of_demands
    binding = (demand_gains(formulation, point.beams) < 1 + 1e-7) & assignment[owners]
    tied = np.zeros(formulation.n_users, dtype=bool)
    for slot, (demands,) in enumerate(map(np.nonzero, binding.T)):
        rows = formulation.demands[slot % len(formulation.demands), demands].reshape(
            len(demands), formulation.demands[0, 0].size
        )
        rows = rows / np.sqrt(abs2(rows).sum(axis=1, keepdims=True))
        same = (abs2(rows @ adjoint(rows)) > 1 - 1e-12) & (
            streams[demands, None] == streams[demands]
        )
        tied[owners[demands[same.sum(axis=1) > 1]]] = True
    if tied.any():
        warnings.warn(
            f"The power has a kink here, since the same channel binds more than once for "
            f"{name_users(tied)}. The gradient holds only for changes that keep them alike.",
            stacklevel=4,
        )


def power_gradient(formulation: Formulation, beams: Array, assignment: Array) -> Array:
    if formulation.decoding is not None:
        raise ValueError(
            f"power_gradient is for targets on the SINR, and those of {formulation.decoding} "
            "decoding are rates. Take differences between two solves instead."
        )
    if n_phases(formulation) is not None:
        raise ValueError(
            "The power has no useful gradient for phases on a grid, as with phase_bits or real "
            "phase-only beams: the best phases jump as the channels change. Solve with "
            "phase_only=True for the gradient of continuous phases."
        )
    with one_blas_thread():
        point = stationary_point(formulation, beams, assignment, Control(rng=0))
        if (
            point is None
            or abs(point.power - formulation.cost(beams)) > _MOST_DESCENT * point.power
        ):
            raise ValueError(
                "These beams are not a local optimum, so the least power's gradient does not exist "
                "at them. Solve with the default rounder and no tight time limit, or pass the "
                "beams through mbqcqp.polish."
            )
        _warn_of_kinks(formulation, point, assignment)
        return channel_gradient(formulation, point)
