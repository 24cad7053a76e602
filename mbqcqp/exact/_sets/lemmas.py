"""Each unit's problem is relaxed once, and searched once, however many nodes share it.

A unit is a slot, or several that caps tie together. A lemma is a proved bound on its power.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mbqcqp._scaled import scale
from mbqcqp._scaled.unicast import solve_unicast
from mbqcqp._support.linalg import EPSILON, abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.certificate._bound import REPAIR_MARGIN
from mbqcqp.certificate._multipliers import multipliers_of, shapes
from mbqcqp.certificate._trees.sectors import FREE
from mbqcqp.certificate._trees.set_cases import OFF, SetCases
from mbqcqp.certificate._trees.set_problems import (
    Restriction,
    has_prices,
    price_limits,
    unit_problem,
)
from mbqcqp.control import Control
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import NO_SAMPLES, Samples, on_samples, samples_of
from mbqcqp.relaxations import StructuredRelaxation
from mbqcqp.relaxations.relaxation import relax_and_prove
from mbqcqp.rounders._polish.subspaces import switched
from mbqcqp.solver import Solver

# What Python needs for a lemma beside its arrays.
_BYTES_PER_LEMMA = 1200
# Under interference a user changes the bound even where the beams already reach it.
_LEAST_SHORTFALL = 1e-4
# A unit that needs this multiple of the best known cost is settled, so its bound may stop there.
_CEILING = 1.05


class Lemma(NamedTuple):
    unit: int
    premises: Array
    bound: float
    multipliers: Array
    prices: Array  # (B,), what each further user would add; zero unless the lemma has prices
    shortfalls: Array  # (B, slots), roughly the root of the cost of serving each decision too
    powers: Array  # (slots, G, N), the relaxed beams' power on each antenna
    samples: Samples = NO_SAMPLES  # those of the channel errors that the multipliers are for


def sample_arrays(formulation: Formulation, lemmas: list[Lemma]) -> dict[str, Any]:
    """The lemmas' samples as a `SetTree` holds them, if there are channel errors."""
    if formulation.error_radii is None:
        return {}
    drawn = [lemma.samples for lemma in lemmas if len(lemma.samples.demands)]
    none = np.zeros(0, np.int64), formulation.demands[0, :0]
    demands, errors = map(np.concatenate, zip(none, *drawn))
    return {
        "lemma_sample_starts": np.cumsum([0, *(len(lemma.samples.demands) for lemma in lemmas)]),
        "lemma_sample_demands": demands,
        "lemma_sample_errors": errors,
    }


class Lemmas:
    def __init__(self, cases: SetCases, tolerance: float, control: Control) -> None:
        self.cases, self.control, self.tolerance = cases, control, tolerance
        self.found: list[Lemma] = []
        self.nbytes = 0
        formulation = cases.formulation
        #: Whether lemmas come from uplink-downlink duality, and have prices.
        self.are_priced = (
            has_prices(cases)
            and formulation.n_streams > 1
            and formulation.error_radii is None
            and not (formulation.phase_only or formulation.caps.is_signed)
        )
        if self.are_priced:
            whole = scale(formulation)
            self._scaled = [whole.in_slots(slots) for slots in cases.slots]
        self._relaxation = StructuredRelaxation(tolerance=tolerance)
        # Under channel errors the default tolerance would leave beams further off than the gap.
        has_errors = formulation.error_radii is not None
        self._for_beams = self._relaxation if has_errors else StructuredRelaxation()
        self._numbers: dict[Any, int] = {}
        self._beams: dict[Any, Array | None] = {}

    def premises_of(self, states: Array) -> Array:
        """All that a lemma can use of some states (nodes, rows, a unit's slots)."""
        cases, premises = self.cases, states.astype(np.int8)
        premises[:, : cases.n_decisions] = states[:, : cases.n_decisions] > FREE
        switches = cases.switch_states(premises)
        has_amplitudes = cases.formulation.phase_only & (switches != FREE).all(
            axis=(1, 2), keepdims=True
        )
        switches *= has_amplitudes | (switches == OFF)
        return premises

    def number(self, unit: int, premises: Array, best_cost: float) -> int:
        """The number of the lemma for a unit under these premises."""
        key = self.cases.kinds[unit], premises.tobytes()
        if key not in self._numbers:
            lemma = self._by_duality(unit, premises, best_cost) if self.are_priced else None
            self.found.append(lemma := lemma or self._by_relaxation(unit, premises))
            self._numbers[key] = len(self.found) - 1
            self.nbytes += _BYTES_PER_LEMMA + 3 * sum(
                part.nbytes for part in (*lemma, *lemma.samples) if isinstance(part, np.ndarray)
            )
        return self._numbers[key]

    def _by_duality(self, unit: int, premises: Array, best_cost: float) -> Lemma | None:
        """None if the beams break a cap, or if the set is hopeless and no cost is known yet."""
        cases, scaled = self.cases, self._scaled[unit]
        (members,), y = premises[: cases.n_decisions, 0].nonzero(), np.zeros(0)
        beams = np.zeros(scaled.beam_shape)
        if len(members):
            view = switched(scaled, cases.switch_states(premises) != OFF)
            budget = None if best_cost == math.inf else _CEILING * best_cost / scaled.unit
            found = solve_unicast(
                view.scaled, members, tolerance=math.sqrt(self.tolerance), budget=budget
            )
            beams = view.leave(found.beams[None])
            if not found.converged or (found.margin < 1 and budget is None):
                return None
            if (
                found.margin == 1
                and len(scaled.caps)
                and scaled.caps.excesses(scaled.along_caps(beams))[0]
            ):
                return None
            y = found.multipliers * scaled.needs[members, 0] * (scaled.unit * (1 - self.tolerance))
        prices = price_limits(cases, unit, premises, y, REPAIR_MARGIN)
        if not (y <= prices[members]).all():
            return None
        prices[members], bound = 0, y.sum() * (1 - REPAIR_MARGIN * len(y) * EPSILON)
        prices = np.minimum(prices, min(_CEILING * best_cost, 1e200))
        powers = abs2(beams) if cases.switches is not None else beams[..., :0].real
        return Lemma(unit, premises, bound, y, prices, np.sqrt(prices)[:, None], powers)

    def _by_relaxation(self, unit: int, premises: Array) -> Lemma:
        cases, caps = self.cases, self.cases.caps[unit]
        shape = (premises.shape[1], cases.formulation.n_streams, cases.formulation.n_antennas)
        factors, numbers, bound = np.zeros((*shape, 1)), np.zeros(0), 0.0
        samples = NO_SAMPLES
        if premises[: cases.n_decisions].any() or (caps is not None and (caps.limits < 0).any()):
            problem, bound = unit_problem(cases, unit, premises), math.inf
            if problem is not None:
                proof: Any
                try:
                    proof = relax_and_prove(
                        self._relaxation, problem.formulation, self.control.for_part(1.0)
                    )
                    bound, factors = proof.lower_bound, self._in_whole(problem, proof.factors)
                except InfeasibleError as error:
                    proof = error.proof
                samples = samples_of(proof)
                parts = zip(multipliers_of(proof), shapes(on_samples(problem.formulation, samples)))
                numbers = np.concatenate(
                    [(p if p.size else np.zeros(size)).ravel() for p, size in parts]
                )
        no_prices, powers = np.zeros(cases.n_decisions), abs2(factors).sum(axis=3)
        shortfalls = self._shortfalls(unit, factors)
        return Lemma(unit, premises, bound, numbers, no_prices, shortfalls, powers, samples)

    def _in_whole(self, problem: Restriction, factors: Array) -> Array:
        """A unit problem's factors as (slots, G, N, r), with all streams and the true antennas."""
        formulation = self.cases.formulation
        (n_slots, n_kept) = (len(factors), len(problem.streams))
        factors = factors.reshape(
            n_slots, n_kept, -1, formulation.n_antennas, factors.shape[-1]
        ).sum(axis=2)
        whole = np.zeros((n_slots, formulation.n_streams, *factors.shape[2:]), factors.dtype)
        whole[:, problem.streams] = factors if problem.ties is None else problem.ties @ factors
        return whole

    def _shortfalls(self, unit: int, factors: Array) -> Array:
        formulation, slots = self.cases.formulation, self.cases.slots[unit]
        demands = formulation.demands[slots % len(formulation.demands)]
        own = formulation.stream_layout.of_demands
        gains = abs2(
            adjoint(demands) @ (factors[:, own] if formulation.n_streams > 1 else factors)
        ).sum(axis=(2, 3))
        weights = formulation.costs[slots].reshape(len(slots), -1)[:, :1].real
        alone = np.sqrt(weights / (abs2(demands).sum(axis=(2, 3)) + 1e-300))
        lacking = 1 - 1e-6 - np.sqrt(gains)
        lacking = lacking if formulation.n_streams == 1 else np.maximum(lacking, _LEAST_SHORTFALL)
        return formulation.decisions.by_decision((alone * lacking).T, np.maximum)

    def beams(self, unit: int, premises: Array) -> Array | None:
        """The best that the default solver finds for a unit, (slots, G, N), if any."""
        key = self.cases.kinds[unit], premises.tobytes()
        if key not in self._beams:
            problem, self._beams[key] = unit_problem(self.cases, unit, premises), None
            left = self.control.time_left()
            try:
                if problem is not None:
                    solver = Solver(
                        relaxation=self._for_beams,
                        time_limit=None if left == math.inf else max(left, 1e-9),
                    )
                    found = solver.solve(problem.formulation, seed=0).beamformers
                    self._beams[key] = self._in_whole(problem, found[..., None])[..., 0]
                    self.nbytes += _BYTES_PER_LEMMA + found.nbytes
            except (InfeasibleError, NoSolutionFoundError):
                pass
        return self._beams[key]
