"""A reflecting surface as phase shifters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mbqcqp._support.limits import check_entries
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array, as_finite, read_only
from mbqcqp.design._dependence import (
    NOT_LINEAR,
    check_same_form,
    find_dependence,
    misfit,
    pulled_back,
)
from mbqcqp.design._easing import with_paths
from mbqcqp.design._shifters import Paths, Shifters, Slopes, random_phases, unit
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._traits import n_phases
from mbqcqp.problems.problem import Problem, formulation_of

# The steps that turn a start towards strong channels, by turns. They save about ten solves, but
# leave the users' channels more alike, which may not suit the problem.
_ALIGNING_STEPS = (6, 2)


class Links(NamedTuple):
    """The channels of the three links. Further axes in front broadcast."""

    direct: Array  # (M, N)
    reflected: Array  # (M, L)
    incident: Array  # (L, N)

    def channels(self, phases: Array) -> Array:
        return self.direct + (self.reflected * phases) @ self.incident

    def gradient(self, in_channels: Array) -> Array:
        """The gradient in the phases of a function whose gradient in the channels is given."""
        terms = self.reflected * (in_channels.conj() @ self.incident.swapaxes(-1, -2))
        return terms.reshape(-1, terms.shape[-1]).sum(axis=0).conj()


def as_links(direct: Any, reflected: Any, incident: Any) -> Links:
    reflected, incident = as_finite("reflected", reflected), as_finite("incident", incident)
    direct = np.zeros(()) if direct is None else as_finite("direct", direct)
    shape = _product_shape(reflected, incident)
    if shape is None:
        raise ValueError(
            f"reflected has shape {reflected.shape} and incident has shape {incident.shape}, which "
            "do not chain. They must be (users, elements) and (elements, antennas). Check whether "
            "one is transposed, or the two are swapped."
        )
    check_entries("The product of reflected and incident", shape)
    is_blocked = direct.shape == () and not direct.any()
    if not is_blocked and direct.shape != shape:
        raise ValueError(
            f"direct has shape {direct.shape}, but reflected {reflected.shape} and incident "
            f"{incident.shape} give channels of shape (users, antennas) = {shape}. Give direct "
            "that shape, or pass None for a blocked path."
        )
    return Links(read_only(np.zeros(shape)) if is_blocked else direct, reflected, incident)


def _product_shape(left: Array, right: Array) -> tuple[int, ...] | None:
    if min(left.ndim, right.ndim) < 2 or left.shape[-1] != right.shape[-2]:
        return None
    try:
        front = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    except ValueError:
        return None
    return (*front, left.shape[-2], right.shape[-1]) if left.size and right.size else None


class Surface(Shifters):
    def __init__(
        self, make_problem: Callable[[Array], Problem | Formulation], links: Links
    ) -> None:
        self.make_problem, self.links = make_problem, links
        reach = abs(links.direct) + abs(links.reflected) @ abs(links.incident)
        self.dependence, self.template = find_dependence(self._formulate, reach)
        self._transposed = self.dependence.jacobian.T.tocsr()
        if not self._transposed.count_nonzero():
            raise misfit("it does not depend on the channels that it is called with")
        if n_phases(self.template) is not None:
            raise ValueError(
                "make_problem gives beams with phases on a grid, as with phase_bits or real "
                "phase-only beams, and their power has no useful gradient. Design with "
                "phase_only=True and complex beams, and then solve on the grid for the design's "
                "channels. For the bits of the surface itself, pass bits to optimize_ris."
            )

    def _formulate(self, channels: Array) -> Formulation:
        problem = self.make_problem(channels.copy())
        if not isinstance(problem, Problem | Formulation):
            raise TypeError(
                f"make_problem returned {type(problem).__name__}. It must return a Problem or a "
                "Formulation, as lambda h: MultiGroupProblem(h, groups) does."
            )
        return formulation_of(problem)

    def paths(self, phases: Array) -> Paths:
        return self.dependence.paths(self.links.channels(phases), self.template)

    def gradient(self, phases: Array, slopes: Slopes) -> Array:
        is_shared = len(slopes.demands) > len(self.template.demands)
        demands = slopes.demands.sum(axis=0) if is_shared else slopes.demands
        in_channels = pulled_back(self._transposed, demands, slopes.cap_vectors)
        return self.links.gradient(in_channels.reshape(self.links.direct.shape))

    def formulation(self, phases: Array) -> Formulation | None:
        """What the user's own function gives, which must be what the descent has assumed."""
        try:
            formulation = self._formulate(channels := self.links.channels(phases))
        except ValueError:
            if with_paths(self.template, self.paths(phases)) is None:
                return None
            raise
        check_same_form(self.template, formulation)
        if not self.dependence.gives(channels, formulation):
            raise misfit(NOT_LINEAR)
        return formulation

    def start(self, number: int, rng: np.random.Generator) -> Array:
        """Random phases, turned so that the product of the channels' gains rises."""
        phases = random_phases(rng, self.links.reflected.shape[-1])
        for _ in range(_ALIGNING_STEPS[number % 2]):
            channels = self.links.channels(phases)
            gains = abs2(channels).sum(axis=-1, keepdims=True)
            phases = unit(self.links.gradient(channels / np.where(gains > 0, gains, 1)))
        return phases

    def turned(self, phases: Array, rng: np.random.Generator) -> Array:
        return phases * random_phases(rng, 1)
