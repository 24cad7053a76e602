"""An easier problem to descend on, which is feasible and whose least power is smooth.

Where more constraints bind than the beams have entries, as for many users on few antennas, the
least power has kinks in the channels, and a descent stalls at them. So each demand and each capped
direction gets a weak *spare antenna* that no other hears. Power on it makes up a shortfall at a
quadratic price, which rounds the kinks off. Lower targets cope with what is infeasible even so.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.design._shifters import Paths
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._margins import at_margin, with_floors_at
from mbqcqp.formulation._source import Source

# A solve takes time like the cube of the antennas, so past this many the spare ones are shared.
_MOST_SPARES = 48


class Easing(NamedTuple):
    softness: float = 0.0  # a spare antenna's gain, as a share of the gain of its channel
    margin: float = 1.0  # the factor on the targets and floors


def has_kinks(formulation: Formulation) -> bool:
    """Whether more constraints may bind than one for each beam."""
    n_demands = np.bincount(formulation.stream_layout.of_demands)
    return bool(n_demands.max() > 1 or len(formulation.caps))


def with_paths(formulation: Formulation, paths: Paths, **fields: Any) -> Formulation | None:
    """The problem on other paths, or None if they leave a user out of reach."""
    demands, caps, radii = paths.demands, formulation.caps, formulation.error_radii
    if radii is not None:  # Nobody can be served in a slot where an error may cancel the channel.
        demands = demands * (abs2(demands).sum(axis=(2, 3)) > radii**2)[..., None, None]
    caps = attrs.evolve(caps, vectors=paths.cap_vectors) if len(caps) else caps
    try:
        return attrs.evolve(formulation, demands=demands, caps=caps, costs=paths.costs, **fields)
    except ValueError:  # All else in the problem has passed these checks before.
        return None


def _widened(array: Array, count: int, value: Any) -> Array:
    added = np.full((*array.shape[:-1], count), value, array.dtype)
    return np.concatenate([array, added], axis=-1)


class Eased:
    """The eased problem on any paths. The spare antennas' gains stay those of the first paths."""

    def __init__(self, template: Formulation, first: Paths, easing: Easing) -> None:
        self.easing, self.n_antennas = easing, template.n_antennas
        _, n_demands, _, rank = first.demands.shape
        n_rows = n_demands + len(first.cap_vectors)
        # Phase-only beams would have to send as much on a spare antenna as on any other.
        is_soft = easing.softness > 0 and not template.phase_only
        self.n_spares = count = min(n_rows, _MOST_SPARES) * is_soft
        spares = np.sqrt(easing.softness) * (
            np.arange(n_rows)[:, None] % _MOST_SPARES == np.arange(count)
        )
        norms = np.sqrt(abs2(first.demands).sum(axis=(2, 3)))
        norms = norms.max(axis=0) * (norms > 0)  # The slot that serves a user may yet change.
        self._to_demands = _widened((norms[..., None] * spares[:n_demands])[..., None], rank - 1, 0)
        self._to_caps = np.linalg.norm(first.cap_vectors, axis=1)[:, None] * spares[n_demands:]
        if first.costs.ndim == 3:
            self._spare_costs = np.einsum("qnn->q", first.costs).real / self.n_antennas

        # With this source, `channel_gradient` gives the gradient in each slot's own demands.
        shape = template.n_slots, n_demands, rank, self.n_antennas + count
        source = Source(shape, "by slot", (1,), np.arange(n_demands), np.ones(n_demands))
        self._fields: dict[str, Any] = {"source": source, "link": None}
        if template.stream_antennas is not None:
            self._fields["stream_antennas"] = _widened(template.stream_antennas, count, True)
        if (switches := template.switches) is not None:
            antennas = _widened(switches.antennas, count, False)
            self._fields["switches"] = attrs.evolve(switches, antennas=antennas)
        if easing.margin != 1:
            template = with_floors_at(template, easing.margin)
        if easing.margin < 1 and template.error_radii is not None:
            template = template.with_error_radius(template.error_radii * easing.margin)
        self._template = template

    def formulation(self, paths: Paths) -> Formulation | None:
        if self.n_spares:
            paths = Paths(
                np.concatenate([paths.demands, self._to_demands], axis=2),
                np.concatenate([paths.cap_vectors, self._to_caps], axis=1),
                self._costs(paths.costs),
            )
        formulation = with_paths(self._template, paths, **self._fields)
        return formulation and at_margin(formulation, self.easing.margin)

    def _costs(self, costs: Array) -> Array:
        if costs.ndim == 1:
            return costs
        n = self.n_antennas
        wider = self._spare_costs[:, None, None] * np.eye(n + self.n_spares, dtype=costs.dtype)
        wider[:, :n, :n] = costs
        return wider

    def beams_from(self, beams: Array) -> Array:
        """The beams of a result or of another easing, as a start for this one."""
        beams = beams.reshape(len(beams), -1, beams.shape[-1])
        if beams.shape[-1] == self.n_antennas + self.n_spares:
            return beams
        return _widened(beams[..., : self.n_antennas], self.n_spares, 0)
