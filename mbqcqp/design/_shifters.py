"""Phase shifters between the beams and the users, as the search sees them."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.rounders import Candidate


class Paths(NamedTuple):
    """The parts of a formulation that the phases move."""

    demands: Array  # (1 or Q, D, N, R)
    cap_vectors: Array  # (L, N)
    costs: Array  # (Q,) or (Q, N, N)


class Solved(NamedTuple):
    """Beams and a schedule, with their level under the objective."""

    level: float
    beams: Array  # (Q, G, N and any spare antennas)
    assignment: Array
    state: Any = None  # what else the solve that found them knows, such as prices

    def candidate(self, formulation: Formulation) -> Candidate:
        beams = self.beams.reshape(formulation.beam_shape)
        return Candidate(beamformers=beams, assignment=self.assignment)


class Slopes(NamedTuple):
    """The best beams on some paths, and the level's gradients in those, in PyTorch's convention."""

    solved: Solved
    demands: Array  # (Q, D, N, R), slot by slot
    cap_vectors: Array  # (L, N)
    cost: float  # in the cost of these beams


class Shifters(ABC):
    """A beamforming problem for each flat array of phases, which have modulus one."""

    #: The problem at any one set of phases. All but its paths hold for every set.
    template: Formulation
    #: Whether the level has many local optima of like depth, even where it is smooth.
    is_rugged = False

    @abstractmethod
    def paths(self, phases: Array) -> Paths: ...

    @abstractmethod
    def gradient(self, phases: Array, slopes: Slopes) -> Array:
        """The level's gradient in the phases, by the chain rule through `paths`."""

    @abstractmethod
    def formulation(self, phases: Array) -> Formulation | None:
        """The problem that a design's beams must solve, or None if a user is out of reach."""

    @abstractmethod
    def start(self, number: int, rng: np.random.Generator) -> Array:
        """The phases from which the descent of this number begins, counted from 0."""

    @abstractmethod
    def start_for_some(self, rng: np.random.Generator) -> Array:
        """Phases that favour a random choice of the users."""

    @abstractmethod
    def turned(self, phases: Array, rng: np.random.Generator) -> Array:
        """Phases that are about as good, but lie differently on a grid."""


def unit(values: Array) -> Array:
    """The nearest numbers of modulus one."""
    return np.exp(1j * np.angle(values))


def random_phases(rng: np.random.Generator, shape: int | tuple[int, ...]) -> Array:
    return np.exp(2j * np.pi * rng.random(shape))


def on_grid(phases: Array, bits: int | None) -> Array:
    """The nearest numbers of modulus one whose angles have so many bits, if those are given."""
    if bits is None:
        return unit(phases)
    spacing = 2 * np.pi / 2**bits
    return np.exp(1j * spacing * np.round(np.angle(phases) / spacing))
