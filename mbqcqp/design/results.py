"""Phases together with the result for the beams that go with them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.validation import Array, as_finite
from mbqcqp.control import Status
from mbqcqp.design._dependence import Dependence
from mbqcqp.design._links import Links, as_links
from mbqcqp.design._shifters import on_grid
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import FEASIBILITY_TOLERANCE
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.problems.problem import Problem
from mbqcqp.result import Result
from mbqcqp.result._summary import Row
from mbqcqp.result.outcome import Outcome

# The rows of a summary that state the bound, by objective.
_BOUND_LABELS = ("Lower bound", "Max-min", "Upper bound")


def _numbers(value: ArrayLike) -> Array:
    return as_finite("an array of the design", value)


def _numbers_or_none(value: ArrayLike | None) -> Array | None:
    return None if value is None else _numbers(value)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _resolution(bits: int | None) -> str:
    return "continuous phases" if bits is None else f"{bits}-bit phases"


def _phase_fault(name: str, phases: Array, bits: int | None) -> str:
    if (abs(abs(phases) - 1) > FEASIBILITY_TOLERANCE).any():
        return f"the entries of {name} do not have modulus one"
    if (abs(phases - on_grid(phases, bits)) > FEASIBILITY_TOLERANCE).any():
        return f"the entries of {name} are not {_resolution(bits)}"
    return ""


class Designed(Outcome):
    """Phases around the result for the beams, whose figures it passes on."""

    __slots__ = ()

    if TYPE_CHECKING:
        result: Result | Any

    def __getattr__(self, name: str) -> Any:
        if name == "result" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.result, name)

    @property
    def value(self) -> float:
        """The value of ``result``."""
        return self.result.value

    @property
    def bound(self) -> float:
        """The proved bound of ``result``."""
        return self.result.bound

    @property
    def ratio(self) -> float:
        """The ratio of ``result``."""
        return self.result.ratio

    @property
    def _without_design(self) -> Outcome:
        return self.result

    @property
    def _quantity(self) -> str:
        return self.result._quantity

    def _summary(self, hardware: Row, scope: str) -> list[Row]:
        """The result's own rows, with the hardware after the problem and a note under the bound."""
        rows, has_ended = [], self.result.status in (Status.OPTIMAL, Status.FINISHED)
        for label, text in self.result._rows():
            rows.append(
                (label, "the search finished" if label == "Stopped" and has_ended else text)
            )
            rows += [hardware] * (label == "Problem") + [("", scope)] * (label in _BOUND_LABELS)
        return rows

    def _figures(self) -> dict[str, Any]:
        bits = {} if self.bits is None else {"bits": float(self.bits)}
        return self.result._figures() | bits

    def _named_value(self) -> str:
        return f"{'power' if isinstance(self.result, Result) else 'value'}={self.value:.6g}"


def hybrid_beams(analog: Array, digital: Array) -> Array:
    return digital @ analog.swapaxes(1, 2)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class RisResult(Designed):
    """The phases of a reflecting surface, and the beams for them. Print it for a summary.

    Construction checks the phases, and that the result is for the channels that they give.

    Attributes
    ----------
    phases : array of shape (L,)
        Complex numbers of modulus one. ``numpy.angle`` gives them in radians.
    result : Result, MarginResult or RateResult
        The beams, for the problem at these phases. Its bound holds for these phases only.
    bits : int or None
        The resolution of the phases, or None if they are continuous.
    direct : array
        The channels from the antennas to the users, as given. A blocked path is zero.
    reflected, incident : array or None
        The channels from the elements to the users, and from the antennas to the elements.
    cascaded : array or None
        The cascaded channels, if those were given in their place.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> make_problem = lambda channels: mb.MultiSlotProblem(channels, n_slots=1)
    >>> design = mb.optimize_ris(make_problem, None, [[1j, -1]], [[1], [1]])
    >>> design, design.verify(make_problem)
    (RisResult(2 elements, continuous phases, power=0.25), True)
    """

    phases: Array = attrs.field(converter=_numbers)
    result: Result | Any
    bits: int | None
    direct: Array = attrs.field(converter=_numbers)
    reflected: Array | Any = attrs.field(default=None, converter=_numbers_or_none)
    incident: Array | Any = attrs.field(default=None, converter=_numbers_or_none)
    cascaded: Array | None = attrs.field(default=None, converter=_numbers_or_none)
    _dependence: Dependence

    def __attrs_post_init__(self) -> None:
        if fault := self._fault():
            raise ValueError(f"The design does not hold: {fault}.")

    @property
    def _links(self) -> Links:
        return as_links(self.direct, self.reflected, self.incident, self.cascaded)

    @property
    def channels(self) -> Array:
        """The channels that the result is for, with the paths through the surface added."""
        return self._links.channels(self.phases)

    def _fault(self) -> str:
        if self.phases.shape != (wanted := (self._links.n_elements,)):
            return f"phases has shape {self.phases.shape}, not {wanted}"
        if fault := _phase_fault("phases", self.phases, self.bits):
            return fault
        if not self._dependence.gives(
            self.channels, self.result.formulation, FEASIBILITY_TOLERANCE
        ):
            return "the problem's channels are not those that the phases give"
        return ""

    def verify(
        self,
        problem: Callable[[Array], Problem | Formulation] | Problem | Formulation | None = None,
    ) -> bool:
        """Whether the phases are valid, the beams feasible, and the bound holds at these phases.

        By default that is for the result's own formulation. Pass your ``make_problem``, or a
        problem, to check against that.
        """
        own = problem(self.channels) if callable(problem) else problem
        return not self._fault() and self.result.verify(own)

    def _hardware(self) -> str:
        return f"{_count(len(self.phases), 'element')}, {_resolution(self.bits)}"

    def _rows(self) -> list[Row]:
        surface = self._hardware() + ", no direct path" * (not self.direct.any())
        scope = "The bound holds for the chosen phases only. Other phases may do better."
        return self._summary(("Surface", surface), scope)

    def __repr__(self) -> str:
        return f"RisResult({self._hardware()}, {self._named_value()})"

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"phases": self.phases, "channels": self.channels}


@attrs.frozen(kw_only=True, eq=False, repr=False)
class HybridResult(Designed):
    """The analog and the digital part of hybrid beams, and their result. Print it for a summary.

    Construction checks the phases, and that the result's beams are the product of the two parts.

    Attributes
    ----------
    analog : array of shape (Q, N, chains)
        Each slot's phase shifters. An entry has modulus one, or is zero outside its sub-array.
    digital : array of shape (Q, G, chains)
        Each stream's weights on the chains. Without groups, G is 1.
    result : Result, MarginResult or RateResult
        For the original problem. Its beams are ``digital @ analog.swapaxes(1, 2)``, and its bound
        is that of a fully digital array.
    bits : int or None
        The resolution of the phases, or None if they are continuous.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.MultiSlotProblem([[1, 2j, 2]], n_slots=1)
    >>> design = mb.optimize_hybrid(problem, n_chains=2)
    >>> design, design.verify(problem)
    (HybridResult(2 RF chains, continuous phases, power=0.111111, lower_bound=0.111111), True)
    """

    analog: Array = attrs.field(converter=_numbers)
    digital: Array = attrs.field(converter=_numbers)
    result: Result | Any
    bits: int | None

    def __attrs_post_init__(self) -> None:
        if fault := self._fault():
            raise ValueError(f"The design does not hold: {fault}.")

    def _fault(self) -> str:
        analog, digital = self.analog, self.digital
        beams = stacked_beams(self.result.formulation, self.result.beamformers)
        (n_slots, n_streams, n_antennas), chains = beams.shape, analog.shape[-1:]
        wanted = (n_slots, n_antennas, *chains), (n_slots, n_streams, *chains)
        if (analog.shape, digital.shape) != wanted:
            return f"analog and digital have shapes {analog.shape, digital.shape}, not {wanted}"
        if fault := _phase_fault("analog", analog[:, (analog != 0).any(axis=0)], self.bits):
            return fault
        missed = np.linalg.norm(hybrid_beams(analog, digital) - beams, axis=2)
        if not (missed <= FEASIBILITY_TOLERANCE * np.linalg.norm(beams, axis=2)).all():
            return "the beams are not the product of digital and analog"
        return ""

    def verify(self, problem: Problem | Formulation | None = None) -> bool:
        """Whether the two parts are valid and give feasible beams, and the bound holds."""
        return not self._fault() and self.result.verify(problem)

    def _hardware(self) -> str:
        return f"{_count(self.analog.shape[2], 'RF chain')}, {_resolution(self.bits)}"

    def _rows(self) -> list[Row]:
        analog, shifters = self.analog, _count(int((self.analog[0] != 0).sum()), "phase shifter")
        parts = [self._hardware(), "fully connected" if analog.all() else "sub-arrays", shifters]
        if len(analog) > 1:
            parts.append("alike in all slots" if (analog == analog[0]).all() else "set by slot")
        scope = "The bound is a fully digital array's, so the gap includes the cost of few chains."
        return self._summary(("Hybrid", ", ".join(parts)), scope)

    def __repr__(self) -> str:
        bound = f"{'lower' if isinstance(self.result, Result) else 'upper'}_bound={self.bound:.6g}"
        return f"HybridResult({self._hardware()}, {self._named_value()}, {bound})"

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {
            "F_RF": self.analog.transpose(1, 2, 0),
            "F_BB": self.digital.T,
            "analog": self.analog,
            "digital": self.digital,
        }
