"""Phases together with the result for the beams that go with them."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.validation import Array, as_finite
from mbqcqp.control import Status
from mbqcqp.design._dependence import Dependence
from mbqcqp.design._shifters import on_grid
from mbqcqp.design._surface import Links
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import FEASIBILITY_TOLERANCE
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.problems.problem import Problem
from mbqcqp.result import Result
from mbqcqp.result._summary import Row, as_html, as_text


def _numbers(value: ArrayLike) -> Array:
    return as_finite("an array of the design", value)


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


def _summary(result: Result, hardware: Row, scope: str) -> list[Row]:
    """The result's own rows, with the hardware after the problem and a note under the bound."""
    rows = []
    for label, text in result._rows():
        is_finished = label == "Stopped" and result.status in (Status.OPTIMAL, Status.FINISHED)
        rows.append((label, "the search finished" if is_finished else text))
        rows += {"Problem": [hardware], "Lower bound": [("", scope)]}.get(label, [])
    return rows


def hybrid_beams(analog: Array, digital: Array) -> Array:
    return digital @ analog.swapaxes(1, 2)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class RisResult:
    """The phases of a reflecting surface, and the beams for them. Print it for a summary.

    Construction checks the phases, and that the result is for the channels that they give.

    Attributes
    ----------
    phases : array of shape (L,)
        Complex numbers of modulus one. ``numpy.angle`` gives them in radians.
    result : Result
        The beams, for the problem at these phases. Its bound holds for these phases only.
    bits : int or None
        The resolution of the phases, or None if they are continuous.
    direct : array
        The channels from the antennas to the users, as given. A blocked path is zero.
    reflected : array
        The channels from the elements to the users, as given.
    incident : array
        The channels from the antennas to the elements, as given.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> make_problem = lambda channels: mb.MultiSlotProblem(channels, n_slots=1)
    >>> design = mb.optimize_ris(make_problem, None, [[1j, -1]], [[1], [1]])
    >>> design, design.verify(make_problem)
    (RisResult(2 elements, continuous phases, power=0.25), True)
    """

    phases: Array = attrs.field(converter=_numbers)
    result: Result
    bits: int | None
    direct: Array = attrs.field(converter=_numbers)
    reflected: Array = attrs.field(converter=_numbers)
    incident: Array = attrs.field(converter=_numbers)
    _dependence: Dependence

    def __attrs_post_init__(self) -> None:
        if fault := self._fault():
            raise ValueError(f"The design does not hold: {fault}.")

    @property
    def channels(self) -> Array:
        """``direct + (reflected * phases) @ incident``, the channels that the result is for."""
        return Links(self.direct, self.reflected, self.incident).channels(self.phases)

    def _fault(self) -> str:
        if self.phases.shape != self.reflected.shape[-1:]:
            return f"phases has shape {self.phases.shape}, not {self.reflected.shape[-1:]}"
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
        scope = "The bound holds for the chosen phases only. Other phases may need less power."
        return _summary(self.result, ("Surface", surface), scope)

    def __repr__(self) -> str:
        return f"RisResult({self._hardware()}, power={self.result.power:.6g})"

    def __str__(self) -> str:
        return as_text(self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._rows())


@attrs.frozen(kw_only=True, eq=False, repr=False)
class HybridResult:
    """The analog and the digital part of hybrid beams, and their result. Print it for a summary.

    Construction checks the phases, and that the result's beams are the product of the two parts.

    Attributes
    ----------
    analog : array of shape (Q, N, chains)
        Each slot's phase shifters. An entry has modulus one, or is zero outside its sub-array.
    digital : array of shape (Q, G, chains)
        Each stream's weights on the chains. Without groups, G is 1.
    result : Result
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
    result: Result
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
        return _summary(self.result, ("Hybrid", ", ".join(parts)), scope)

    def __repr__(self) -> str:
        power, bound = self.result.power, self.result.lower_bound
        return f"HybridResult({self._hardware()}, power={power:.6g}, lower_bound={bound:.6g})"

    def __str__(self) -> str:
        return as_text(self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._rows())
