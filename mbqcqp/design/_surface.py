"""A reflecting surface as phase shifters."""

import math
from collections.abc import Callable

import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.design._dependence import (
    NOT_LINEAR,
    check_same_form,
    find_dependence,
    misfit,
    pulled_back,
)
from mbqcqp.design._easing import with_paths
from mbqcqp.design._links import Links
from mbqcqp.design._shifters import Paths, Shifters, Slopes, random_phases, unit
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._traits import n_phases
from mbqcqp.problems.problem import Problem, formulation_of

# The steps that turn a start towards strong channels, by turns. They save about ten solves, but
# leave the users' channels more alike, which may not suit the problem.
_ALIGNING_STEPS = (6, 2)


class Surface(Shifters):
    def __init__(
        self, make_problem: Callable[[Array], Problem | Formulation], links: Links
    ) -> None:
        self.make_problem, self.links = make_problem, links
        self.dependence, self.template = find_dependence(self._formulate, links.reach())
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
        return self._aligned(1.0, _ALIGNING_STEPS[number % 2], rng)

    def start_for_some(self, rng: np.random.Generator) -> Array:
        """It chooses at most as many rows of the channels as can be told apart."""
        *shape, n_antennas = self.links.direct.shape
        n_rows = math.prod(shape)
        count = rng.integers(min(n_rows, n_antennas * self.template.n_slots)) + 1
        chosen = (rng.permutation(n_rows) < count).reshape(*shape, 1)
        return self._aligned(chosen, max(_ALIGNING_STEPS), rng)

    def _aligned(self, chosen: Array | float, n_steps: int, rng: np.random.Generator) -> Array:
        """Random phases, turned so that the product of the chosen channels' gains rises."""
        phases = random_phases(rng, self.links.n_elements)
        for _ in range(n_steps):
            channels = self.links.channels(phases)
            gains = abs2(channels).sum(axis=-1, keepdims=True)
            phases = unit(self.links.gradient(chosen * channels / np.where(gains > 0, gains, 1)))
        return phases

    def turned(self, phases: Array, rng: np.random.Generator) -> Array:
        return phases * random_phases(rng, 1)
