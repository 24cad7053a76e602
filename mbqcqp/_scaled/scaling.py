"""From a formulation to its scaled form."""

from typing import NamedTuple

import numpy as np

from mbqcqp._scaled.constraints import scale_constraints
from mbqcqp._scaled.scaled import Frames, Scaled
from mbqcqp._support.linalg import abs2, adjoint, number_alike, stack_padded, thin_qr
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._decisions import Decisions
from mbqcqp.formulation._rates import refuse_rate_targets
from mbqcqp.formulation._rules import Rules


class _Frame(NamedTuple):
    """The coordinates of one kind of beam."""

    rows: Array  # (D * R, n), the demands
    cap_rows: Array  # (L, n), the constraints' vectors that this kind of beam reaches
    cap_numbers: Array  # (L,), their places in the formulation
    basis: Array | None  # (N, n)


def _keeps_antennas(formulation: Formulation) -> bool:
    return formulation.phase_only or formulation.switches is not None


def reduced_dimension(formulation: Formulation) -> int:
    """The length n of a scaled beam, at most."""
    _, n_demands, n_antennas, rank = formulation.demands.shape
    if formulation.stream_antennas is not None:
        n_antennas = int(formulation.stream_antennas.sum(axis=2).max())
    if _keeps_antennas(formulation):
        return n_antennas
    return min(n_antennas, n_demands * rank + len(formulation.caps.vectors))


def _frame(formulation: Formulation, rows: Array, cost: Array, mask: Array | None) -> _Frame:
    """Keep the mask's antennas, divide a cost matrix out, and project on the span of the rows."""
    cap_rows = formulation.caps.vectors.conj().astype(rows.dtype)
    numbers, basis = np.arange(len(cap_rows)), None
    if mask is not None:
        numbers = np.flatnonzero(cap_rows[:, mask].any(axis=1))
        rows, cap_rows = rows[:, mask], cap_rows[np.ix_(numbers, mask)]
        cost = cost[np.ix_(mask, mask)] if cost.ndim else cost
    if cost.ndim:
        basis = adjoint(np.linalg.inv(np.linalg.cholesky(cost)))
        rows, cap_rows = rows @ basis, cap_rows @ basis
    if len(rows) + len(cap_rows) < rows.shape[1] and not _keeps_antennas(formulation):
        span, triangle = thin_qr(adjoint(np.concatenate([rows, cap_rows])))
        rows, cap_rows = adjoint(triangle[:, : len(rows)]), adjoint(triangle[:, len(rows) :])
        basis = span if basis is None else basis @ span
    if mask is not None:
        inside, basis = basis, np.zeros((len(mask), rows.shape[1]), rows.dtype)
        basis[mask] = np.eye(rows.shape[1]) if inside is None else inside
    return _Frame(rows, cap_rows, numbers, basis)


def _frames(formulation: Formulation) -> tuple[Array, list[_Frame], list[Array | None]]:
    """Each beam's kind, (1 or Q, 1 or G), and each kind's frame and antennas."""
    demands, costs, masks = formulation.demands, formulation.costs, formulation.stream_antennas
    rows = np.conjugate(demands.swapaxes(2, 3), order="C").reshape(
        len(demands), -1, demands.shape[2]
    )
    n_slices = max(len(demands), 1 if masks is None else len(masks))
    if costs.ndim == 3 and (costs != costs[0]).any():
        n_slices = formulation.n_slots
    kinds: list[Array] = []
    frames: list[_Frame] = []
    used: list[Array | None] = []
    for slot in range(n_slices):
        alike = np.zeros(1, np.int64)
        distinct: list[Array | None] = [None]
        if masks is not None:
            alike = number_alike(masks[slot % len(masks)])
            distinct = list(masks[slot % len(masks), np.unique(alike, return_index=True)[1]])
        kinds.append(len(frames) + alike)
        frames += [_frame(formulation, rows[slot % len(rows)], costs[slot], m) for m in distinct]
        used += distinct
    return np.array(kinds, dtype=np.int64), frames, used


def _normalise(directions: Array, kinds: Array, streams: Array) -> Array:
    """Scale each demand, in place, to norm 1 for its own stream. Returns the squares, (S, D)."""
    parts = directions.view(float).reshape(*directions.shape[:2], 1, -1)
    strengths = own = (parts @ parts.swapaxes(2, 3))[..., 0, 0]
    if kinds.shape[1] > 1:
        own = strengths[kinds[:, streams], np.arange(len(streams))]
        strengths[kinds] = own[:, None]
    parts /= np.sqrt(np.where(strengths, strengths, 1.0))[..., None, None]
    return own


def _hardest_need(needs: Array, decisions: Decisions, rules: Rules) -> float:
    """The least level such that the priorities and rules need no pair, (B, Q), above it.

    The largest need would be a bad unit where a weak user or slot can be left out.
    """
    level = needs[decisions.cheapest(needs)].max() if decisions.top_priority else needs.min()
    if not len(rules) or level == np.inf:
        return float(level) if level < np.inf else 1.0
    helpful = rules.matrix.maximum(0)
    levels = np.unique(needs[np.isfinite(needs) & (needs >= level)])
    low, high = 0, len(levels) - 1
    while low < high:
        middle = (low + high) // 2
        if (helpful @ (needs <= levels[middle]).ravel().astype(float) >= rules.bounds).all():
            high = middle
        else:
            low = middle + 1
    return float(levels[low])


def _scaled_rules(formulation: Formulation) -> Rules:
    rules = formulation.rules
    if not len(rules):
        return rules
    sizes = rules.sizes()
    # A bound far below what the rule can reach says no more than one just below.
    bounds = np.maximum(rules.bounds - rules.leeways(), rules.least_values() - sizes)
    return Rules(
        formulation.decisions.columns_joined(rules.matrix / sizes[:, None]), bounds / sizes
    )


def scale(formulation: Formulation) -> Scaled:
    """Scale a formulation. Its channel errors are left out, and all its switches are on."""
    refuse_rate_targets(formulation, "A relaxation, a rounder or a polish")
    costs, decisions, streams = formulation.costs, formulation.decisions, formulation.stream_layout
    weights = costs if costs.ndim == 1 else np.ones(formulation.n_slots)
    kinds, frames, masks = _frames(formulation)
    directions = stack_padded([frame.rows for frame in frames])
    n = directions.shape[2]
    directions = directions.reshape(len(frames), -1, formulation.demands.shape[3], n)
    strengths = _normalise(directions, kinds, streams.of_demands)
    reachable = decisions.by_demand(decisions.reachable)
    needs = np.divide(weights, strengths.T, out=np.full(reachable.shape, np.inf), where=reachable)
    rules = _scaled_rules(formulation)
    unit = _hardest_need(decisions.by_decision(needs, np.maximum), decisions, rules)
    caps, cap_directions, unit = scale_constraints(
        formulation,
        stack_padded([frame.cap_rows for frame in frames]),
        [frame.cap_numbers for frame in frames],
        kinds,
        unit,
    )
    bases = [frame.basis for frame in frames if frame.basis is not None]
    antennas, antenna_gain = None, 1.0
    if costs.ndim == 3 and _keeps_antennas(formulation):
        antennas = stack_padded([b if mask is None else b[mask] for b, mask in zip(bases, masks)])
        antenna_gain = float(abs2(antennas).sum(axis=2).max())
        antennas = antennas.astype(directions.dtype) / np.sqrt(antenna_gain)
    sizes = np.array([frame.rows.shape[1] for frame in frames])
    return Scaled(
        formulation=formulation,
        frames=Frames(kinds, directions, cap_directions, sizes, antennas),
        needs=needs / unit,
        caps=caps,
        rules=rules,
        unit=unit,
        amplitudes=np.sqrt(unit / weights),
        basis=stack_padded(bases) if bases else None,
        antenna_gain=antenna_gain,
    )
