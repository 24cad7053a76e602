"""The problem that a lemma of a `SetTree` is about, and what it means that the lemma holds.

Given who is served in a unit, its beams are a problem of their own, in which every pair is
scheduled. More users never make it cheaper, nor do fewer antennas. So its bound holds for every
node that serves at least those users, and has at least those switches off.

Equal amplitudes hold only among the antennas that are on. The problem has them only if its premises
decide every switch, and the lemma then holds for that state of the switches alone.

The problem keeps the balls of channel errors, and its lemma has its own samples from them.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import linalg, sparse

from mbqcqp._support.linalg import EPSILON, abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.certificate._bound import covered_problem, proves_bound, proves_infeasible
from mbqcqp.certificate._multipliers import Multipliers, shapes
from mbqcqp.certificate._shared import whitened_rows
from mbqcqp.certificate._trees.sectors import FREE
from mbqcqp.certificate._trees.set_cases import OFF, SetCases
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._constraints import Constraints
from mbqcqp.formulation._samples import NO_SAMPLES, Samples

# A radius shrinks to at most this share of the channel on the antennas that are left.
_LARGEST_RADIUS = 0.99


class Restriction(NamedTuple):
    formulation: Formulation
    streams: Array  # those of the whole problem that it keeps
    # With phases fixed: the matrices (S, G, N, N) from its beams, each on antennas of its own.
    ties: Array | None


def _ties(cases: SetCases, codes: Array, dtype: np.dtype) -> Array:
    """Matrices that make a beam's first fixed entry stand for all its fixed ones."""
    ties = np.zeros((*codes.shape, codes.shape[-1]), complex) + np.eye(codes.shape[-1])
    for beam in zip(*np.nonzero(codes.any(axis=2))):
        (fixed,) = codes[beam].nonzero()
        ties[beam][fixed, fixed] = 0
        ties[beam][fixed, fixed[0]] = np.exp(2j * np.pi * (codes[beam][fixed] - 1) / cases.n_phases)
    return ties if dtype.kind == "c" else ties.real.round()


def _with_ties(fields: dict[str, Any], ties: Array) -> dict[str, Any]:
    """The fields of a formulation in which each stream has its own copy of the antennas."""
    n_slots, n_streams, n, _ = ties.shape
    sides = adjoint(ties).reshape(n_slots, n_streams * n, n)
    used = (fields["stream_antennas"] & ties.any(axis=2))[:, :, None] & np.eye(
        n_streams, dtype=bool
    )[..., None]
    costs = (
        fields["costs"] if fields["costs"].ndim == 3 else fields["costs"][:, None, None] * np.eye(n)
    )
    # The entries that a tie has replaced are not used, but must still have a cost.
    blocks = (
        adjoint(ties) @ costs[:, None] @ ties
        + np.expand_dims(~ties.any(axis=2), -1) * np.eye(n) * costs[:, None, :1, :1]
    )
    caps = fields["caps"]
    if caps is not None:
        vectors = caps.vectors @ sides.swapaxes(1, 2)
        entries = caps.weights.tocoo()
        width = len(caps.vectors)
        columns = entries.col // width * n_slots * width + entries.col
        weights = sparse.csr_array(
            (entries.data, (entries.row, columns)), (len(caps), n_slots**2 * width)
        )
        caps = attrs.evolve(caps, vectors=vectors.reshape(-1, n_streams * n), weights=weights)
    return fields | {
        "demands": sides[:, None] @ fields["demands"],
        "costs": np.array([linalg.block_diag(*slot) for slot in blocks]),
        "caps": caps,
        "stream_antennas": used.reshape(n_slots, n_streams, -1),
    }


def _radii(radii: Array, channels: Array) -> Array:
    """Radii, no larger than these, that reach none of the channels (slots, D, N, R)."""
    norms = np.sqrt(abs2(channels).sum(axis=(2, 3)))
    return np.minimum(radii, _LARGEST_RADIUS * np.where(norms > 0, norms, np.inf).min(axis=0))


def unit_problem(cases: SetCases, unit: int, premises: Array) -> Restriction | None:
    """For premises (rows, the unit's slots). None if they leave a served user nothing to hear."""
    formulation = cases.formulation
    slots = cases.slots[unit]
    layout = cases.formulation.stream_layout
    pairs = formulation.decisions.by_demand(premises[: cases.n_decisions] > FREE)
    rows = np.flatnonzero(pairs.any(axis=1))
    if not len(rows):  # A formulation needs a user, but need not serve it.
        rows = np.abs(formulation.demands).max(axis=(0, 2, 3)).argmax(keepdims=True)
    kept, labels = np.unique(layout.of_demands[rows], return_inverse=True)
    priorities, chosen = pairs[rows].sum(axis=1), pairs[rows]
    if formulation.caps.is_signed and len(kept) < formulation.n_streams:
        # A stream that serves nobody may still meet a floor. An idle user keeps them all.
        kept, labels = np.arange(layout.count), np.append(layout.of_demands[rows], layout.count - 1)
        rows = np.append(rows, rows[0])
        priorities = np.append(priorities, 0)
        chosen = np.vstack([chosen, chosen[:1]])
    demands = formulation.demands[np.ix_(slots % len(formulation.demands), rows)]
    demands = (
        demands * chosen.T[..., None, None]
        if pairs.any()
        else np.full_like(demands, np.abs(formulation.demands).max())
    )
    caps: Constraints | None = cases.caps[unit]
    if caps is not None and caps.stream_weights is not None:
        caps = attrs.evolve(caps, stream_weights=caps.stream_weights[:, kept])
    fields = {
        "demands": demands,
        "costs": formulation.costs[slots],
        "caps": caps,
        "stream_antennas": cases.usable(premises, slots)[:, kept],
    }
    has_amplitudes = formulation.phase_only and (cases.switch_states(premises) != FREE).all()
    ties = None
    if has_amplitudes and cases.n_phases and (codes := cases.phase_states(premises)[:, kept]).any():
        fields = _with_ties(fields, ties := _ties(cases, codes, demands.dtype))
    heard = (fields["demands"].any(axis=3) & fields["stream_antennas"][:, labels]).any(axis=2)
    if (heard.sum(axis=0) < priorities).any():
        return None
    if not fields["demands"].any():
        fields["demands"] = np.full_like(fields["demands"], np.abs(formulation.demands).max())
    if formulation.error_radii is not None and ties is None:
        audible = fields["demands"] * fields["stream_antennas"][:, labels, :, None]
        fields["error_radii"] = _radii(formulation.error_radii[rows] * (priorities > 0), audible)
    if formulation.streams is not None:
        leaks = (
            layout.leaks[rows, 0] if layout.interfere_alike else layout.leaks[np.ix_(rows, kept)]
        )
        fields |= {"streams": labels, "interference": leaks}
    problem = Formulation(
        n_slots=len(slots),
        priorities=priorities,
        phase_only=bool(has_amplitudes),
        phase_bits=formulation.phase_bits if has_amplitudes else None,
        **fields,
    )
    return Restriction(problem, kept, ties)


def lemma_holds(
    cases: SetCases,
    unit: int,
    premises: Array,
    numbers: Array,
    bound: float,
    samples: Samples = NO_SAMPLES,
) -> bool:
    """Whether the flattened multipliers prove the bound for the unit's problem."""
    served, slots = premises[: cases.n_decisions] > FREE, cases.slots[unit]
    is_tied = cases.phase_states(premises) != FREE if cases.n_phases else False
    if (served > cases.reachable[: cases.n_decisions, slots]).any() or np.any(
        is_tied & ~cases.usable(premises, slots)
    ):
        return False
    if (found := unit_problem(cases, unit, premises)) is None:
        return True
    if (problem := covered_problem(found.formulation, samples)) is None:
        return False
    wanted = shapes(problem)
    *ends, length = np.cumsum([np.prod(shape) for shape in wanted])
    if len(numbers) != length:
        return False
    multipliers = Multipliers(*map(np.reshape, np.split(numbers, ends), wanted))
    multipliers = multipliers._replace(demands=multipliers.demands * served.any())
    if bound == np.inf:
        return proves_infeasible(problem, multipliers)
    return proves_bound(problem, multipliers, bound)


def has_prices(cases: SetCases) -> bool:
    """Whether every user is one channel with a stream of its own, and every unit one slot."""
    formulation = cases.formulation
    layout = cases.formulation.stream_layout
    switches = cases.switches
    return bool(
        formulation.decisions.are_demands
        and formulation.demands.shape[3]
        == formulation.costs.ndim
        == np.bincount(layout.of_demands).max()
        == 1
        and layout.interfere_alike
        and layout.antennas is None
        and len(cases.slots) == cases.n_slots
        and (switches is None or switches.streams.all())
    )


def price_limits(cases: SetCases, unit: int, premises: Array, y: Array, margin: float = 1) -> Array:
    """The largest valid multiplier of each user, (M,), beside the served users' ``y``.

    This is the condition of `_shared`, with the caps left out. A user outside the premises adds no
    term to R, so its multiplier may count wherever it is served too. The power of any beams that
    serve the premises is thus at least the sum of the multipliers of all whom they serve.
    """
    formulation = cases.formulation
    slot = cases.slots[unit][0]
    served = premises[: cases.n_decisions, 0] > FREE
    rows = formulation.demands[slot % len(formulation.demands), :, :, 0]
    leaks = formulation.stream_layout.leaks[:, 0]
    if cases.switches is not None:
        rows = rows[
            :, ~cases.switches.antennas[cases.switch_states(premises)[:, 0] == OFF].any(axis=0)
        ]
    shared = rows[served] * np.sqrt(y * leaks[served])[:, None]
    found = (
        whitened_rows(formulation.costs[slot], shared, rows, margin) if rows.size else (rows, 0.0)
    )
    if found is None:
        return np.zeros(len(rows))
    return 1 / (abs2(found[0]).sum(axis=1) * (1 + leaks * served) * (1 + found[1]) + 1e-300)


def priced_lemma_holds(
    cases: SetCases, unit: int, premises: Array, y: Array, prices: Array, bound: float
) -> bool:
    """Whether the served users' multipliers prove the bound, and the others' prices are valid."""
    served = premises[: cases.n_decisions, 0] > FREE
    if len(y) != served.sum() or (y < 0).any() or prices[served].any():
        return False
    limits = price_limits(cases, unit, premises, y)
    return bool(
        (y <= limits[served]).all()
        and (prices <= limits).all()
        and bound <= y.sum() * (1 - len(y) * EPSILON)
    )
