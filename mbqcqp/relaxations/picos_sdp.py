"""The paper's relaxations SDP1 and SDP2, through PICOS and CVXOPT."""

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from mbqcqp._scaled import Scaled, reduced_dimension
from mbqcqp._scaled.rows import antenna_vectors
from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.limits import MAX_WORKSPACE_BYTES
from mbqcqp._support.linalg import adjoint, clipped_factor
from mbqcqp._support.memory import check_memory
from mbqcqp._support.validation import Array, as_positive_number, iteration_limit
from mbqcqp.control import Control
from mbqcqp.errors import SolverError
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._traits import is_paper_problem
from mbqcqp.relaxations._rays import may_be_infeasible
from mbqcqp.relaxations.relaxation import Relaxation
from mbqcqp.relaxations.solution import RelaxedSolution, ScaledSolution

# A solve resets CVXOPT's global options, and PICOS numbers its objects globally.
_one_at_a_time = threading.Lock()
# CVXOPT can break down just short of its tolerance; a looser one then usually gets through.
_RETRIES = (1, 10, 100, 1000)
# PICOS gives the multiplier of left == right the sign that it has in left >= right.
_EQUALITY_SIGN = -1


def require_picos() -> None:
    """Refuse to start where PICOS was left out, because CVXOPT has no wheel for the system."""
    try:
        with _quiet_picos():
            import cvxopt  # noqa: F401
            import picos  # noqa: F401
    except ImportError as error:
        raise ImportError(
            f"The paper's relaxation needs PICOS and CVXOPT ({error}). The default solver gives "
            "the same bound without them. To add them, run: pip install picos cvxopt. That takes "
            "a compiler on Python 3.15 and on Windows for ARM.",
            name=error.name,
        ) from error


@contextlib.contextmanager
def _quiet_picos() -> Iterator[None]:
    """PICOS calls NumPy in ways that it deprecates.

    ``catch_warnings`` would also undo what other threads do to the filters meanwhile.
    """
    ours = ("ignore", None, Warning, re.compile(r"(picos|cvxopt)\b"), 0)
    filters: Any = warnings.filters
    filters.insert(0, ours)
    try:
        yield
    finally:
        filters.remove(ours)


def _constant(array: Array) -> Any:
    import picos

    return picos.Constant(np.array(array, dtype=np.result_type(array, float), order="C"))


def _outer(rows: Array) -> Array:
    return (rows.conj()[:, :, None] * rows[:, None, :]).reshape(len(rows), rows.shape[1] ** 2)


def _traces(matrices: Array, block: Any) -> Any:
    return (_constant(matrices.reshape(len(matrices), -1)) * block.vec).real


class _Model:
    """The relaxation with one block a slot, as the paper prints it, on scaled data.

    With ``elastic`` it minimises the excess over the caps, rules and interference limits instead,
    and its multipliers are a ray if that excess is positive.
    """

    def __init__(self, scaled: Scaled, *, elastic: bool) -> None:
        import picos

        self.scaled, self.problem = scaled, picos.Problem()
        variable = picos.HermitianVariable if scaled.is_complex else picos.SymmetricVariable
        self.blocks = [
            [variable(f"X{slot}_{stream}", scaled.dimension) for stream in range(scaled.n_streams)]
            for slot in range(scaled.n_slots)
        ]
        everything = [block for blocks in self.blocks for block in blocks]
        self.problem.add_list_of_constraints([block >> 0 for block in everything])
        excess = picos.RealVariable("excess") if elastic else 0
        self._add_schedule(excess)
        self._add_demands(excess)
        self._add_caps(excess)
        self._add_equal_amplitudes(everything)
        cost = picos.sum([picos.trace(block).real for block in everything])
        if elastic:
            self.problem.add_constraint(excess >= 0)
        self.problem.set_objective("min", excess if elastic else cost)

    def _add_equal_amplitudes(self, blocks: list[Any]) -> None:
        frames, self.phases = self.scaled.frames, {}
        vectors = antenna_vectors(
            frames, self.scaled.dimension * self.scaled.formulation.phase_only
        )
        for beam, (kind, block) in enumerate(zip(self.scaled.beam_kinds, blocks)):
            if len(used := vectors[kind, : frames.sizes[kind]]) > 1:
                rises = np.diff(_outer(used), axis=0)
                self.phases[beam] = self._at_most(_traces(rises, block), 0, True)

    def _at_most(self, left: Any, right: Any, equal: bool) -> Any:
        return self.problem.add_constraint(left - right == 0 if equal else left <= right)

    def _add_schedule(self, excess: Any) -> None:
        import picos

        scaled, add, decisions = self.scaled, self.problem.add_constraint, self.scaled.decisions
        n_slots, priorities = scaled.n_slots, decisions.priorities
        if is_paper_problem(scaled.formulation) and n_slots == 2 and (priorities == 1).all():
            first = picos.RealVariable("alpha", len(decisions))  # SDP1
            self.alpha = [first, 1 - first]
            add(first >= 0)
            add(first <= 1)
        else:  # SDP2
            self.alpha = [picos.RealVariable(f"alpha{q}", len(decisions)) for q in range(n_slots)]
            for alpha, reachable in zip(self.alpha, decisions.reachable.T):
                add(alpha >= 0)
                add(alpha <= _constant(reachable))
            add(picos.sum(self.alpha) >= _constant(priorities))
        self.rules = None
        if len(scaled.rules):
            matrix = scaled.rules.matrix.toarray().reshape(-1, len(decisions), n_slots)
            counts = [_constant(matrix[:, :, q]) * alpha for q, alpha in enumerate(self.alpha)]
            self.rules = add(picos.sum(counts) + excess >= _constant(scaled.rules.bounds))

    def _add_demands(self, excess: Any) -> None:
        import picos

        scaled, decisions = self.scaled, self.scaled.decisions
        needs = np.where(scaled.needs < np.inf, scaled.needs, 0)
        divisors = np.maximum(needs, 1)
        self.needs, self.demands = needs / divisors, []
        # Interference counts only on the pairs that every schedule has.
        forced, own = decisions.forced[decisions.of_demands], scaled.streams.own
        governed = decisions.of_demands[:, None] == np.arange(len(decisions))
        for slot, (blocks, alpha) in enumerate(zip(self.blocks, self.alpha)):
            signs = scaled.streams.signs() * (own | forced[:, [slot]]) / divisors[:, [slot]]
            seen = scaled.directions[scaled.frames.kinds_in(slot, np.arange(len(blocks)))]
            net = picos.sum(
                [
                    _traces(s[:, None, None] * (adjoint(rows) @ rows), x)
                    for s, rows, x in zip(signs.T, seen, blocks)
                ]
            )
            if (interfered := (signs < 0).any(axis=1)).any():
                net = net + _constant(self.needs[:, slot] * interfered) * excess
            asked = _constant(self.needs[:, slot, None] * governed) * alpha
            self.demands.append(self.problem.add_constraint(net >= asked))

    def _add_caps(self, excess: Any) -> None:
        import picos

        caps, self.caps = self.scaled.caps, []
        directions = self.scaled.frames.cap_directions
        width, blocks = directions.shape[1], [block for slot in self.blocks for block in slot]
        for equal in np.unique(caps.equal):
            rows, usage = np.flatnonzero(caps.equal == equal), []
            for beam, (kind, block) in enumerate(zip(self.scaled.beam_kinds, blocks)):
                weights = caps.weights[rows][:, beam * width : (beam + 1) * width]
                usage.append(_traces(weights @ _outer(directions[kind]), block))
            left = picos.sum(usage) - (0 if equal else excess)
            self.caps.append((rows, self._at_most(left, _constant(caps.levels[rows]), equal)))

    def solve(self, tolerance: float, max_iterations: int) -> ScaledSolution | None:
        """None if CVXOPT holds the model to be infeasible."""
        answer = self.problem.solve(
            solver="cvxopt",
            primals=None,
            duals=None,
            max_iterations=max_iterations,
            abs_prim_fsb_tol=tolerance,
            rel_prim_fsb_tol=tolerance,
            abs_dual_fsb_tol=tolerance,
            rel_dual_fsb_tol=tolerance,
            abs_ipm_opt_tol=tolerance,
            rel_ipm_opt_tol=tolerance,
        )
        if "infeasible" in answer.problemStatus:
            return None

        def dual(constraint: Any) -> Array:
            return np.zeros(0) if constraint is None else np.array(constraint.dual, float).ravel()

        scaled = self.scaled
        on_caps, phases = np.zeros(len(scaled.caps)), np.zeros(scaled.beam_shape)
        for rows, constraint in self.caps:
            on_caps[rows] = dual(constraint) * np.where(scaled.caps.equal[rows], _EQUALITY_SIGN, 1)
        for beam, constraint in self.phases.items():
            steps = -np.diff(_EQUALITY_SIGN * dual(constraint), prepend=0, append=0)
            phases.reshape(-1, scaled.dimension)[beam, : len(steps)] = steps
        covariances = np.array([[block.np2d for block in blocks] for blocks in self.blocks])
        return ScaledSolution(
            factors=clipped_factor(covariances.astype(scaled.directions.dtype)),
            fractions=np.hstack([alpha.np2d for alpha in self.alpha]),
            prices=np.column_stack([dual(demand) for demand in self.demands]) * self.needs,
            cap_multipliers=on_caps,
            rule_multipliers=dual(self.rules),
            phase_multipliers=phases,
            converged=answer.claimedStatus == "optimal",
        )


def _tolerance(value: float) -> float:
    return as_positive_number("tolerance", value)


@open_to_subclasses
@attrs.frozen(kw_only=True)
class PicosSDPRelaxation(Relaxation):
    """The paper's SDP1 and SDP2 with one block a slot, solved by PICOS and CVXOPT.

    It is the reference, not the fast way: time grows like :math:`n^6` and memory like :math:`n^4`,
    where n is the smaller of the antennas and the users. CVXOPT cannot be stopped, so it ignores a
    time limit.

    Parameters
    ----------
    tolerance : float
        CVXOPT's tolerances, on the scaled problem.
    max_iterations : int
        Steps after which to stop with a weaker bound.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> round(mb.PicosSDPRelaxation().solve(mb.TwoSlotProblem([[1, 1j]])).lower_bound, 6)
    0.5
    """

    tolerance: float = attrs.field(default=1e-8, converter=_tolerance)
    max_iterations: int = attrs.field(default=100, converter=iteration_limit)

    def relax(self, formulation: Formulation, control: Control) -> RelaxedSolution:
        """See :meth:`Relaxation.relax`."""
        require_picos()
        _check_size(formulation)
        scaled = control.ledger.scaled(formulation)
        with _one_at_a_time, _quiet_picos():
            solution = self._attempt(scaled, elastic=False)
            if solution is None and may_be_infeasible(formulation):
                ray = self._attempt(scaled, elastic=True)
                solution = ray and attrs.evolve(ray, converged=False)
        if solution is None:
            raise SolverError(
                "PICOS and CVXOPT failed on the relaxation. Loosen the tolerance, or use the "
                "default StructuredRelaxation."
            )
        return solution.unscaled(scaled)

    def _attempt(self, scaled: Scaled, *, elastic: bool) -> ScaledSolution | None:
        import picos

        for factor in _RETRIES:
            try:
                model = _Model(scaled, elastic=elastic)
                return model.solve(self.tolerance * factor, self.max_iterations)
            except (picos.SolutionFailure, ArithmeticError, ValueError, TypeError):
                continue
        return None


def _check_size(formulation: Formulation) -> None:
    n, n_slots = reduced_dimension(formulation), formulation.n_slots
    n_blocks = n_slots * formulation.n_streams
    entries = (2 * n) ** 2 if formulation.is_complex else n**2
    unknowns = n**2 if formulation.is_complex else n * (n + 1) / 2
    n_pairs = formulation.demands.shape[1] * n_slots
    rows = n_blocks * entries + 4 * n_pairs + len(formulation.caps) + len(formulation.rules)
    # CVXOPT holds the constraints as one dense matrix, and about a quarter of that beside it.
    check_memory(
        10 * rows * (n_blocks * unknowns + n_pairs),
        f"PicosSDPRelaxation on {formulation.n_users:,} users, {formulation.n_antennas:,} "
        f"antennas and {n_slots} slots",
        "Use the default StructuredRelaxation, which gives the same bound.",
        MAX_WORKSPACE_BYTES,
    )
