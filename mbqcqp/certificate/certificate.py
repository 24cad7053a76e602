"""The certificate of a bound, and the proof of infeasibility."""

import math

import attrs

from mbqcqp._support.validation import Array, frozen_copy
from mbqcqp.certificate._bound import proves_bound, proves_infeasible
from mbqcqp.certificate._dimensions import find_shortage, least_fixed_cost
from mbqcqp.certificate._multipliers import multipliers_of
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import with_plain_decoding
from mbqcqp.formulation._samples import samples_of
from mbqcqp.formulation._traits import is_paper_problem
from mbqcqp.problems.problem import Problem, formulation_of

# The chance that one trial of the paper's rounding meets its worst-case ratio, at least.
_TRIAL_SUCCESS = (2 - math.sqrt(math.pi)) / 3


@attrs.frozen(kw_only=True, eq=False, repr=False)
class _Proof:
    multipliers: Array = attrs.field(converter=frozen_copy)
    cap_multipliers: Array = attrs.field(default=(), converter=frozen_copy)
    rule_multipliers: Array = attrs.field(default=(), converter=frozen_copy)
    phase_multipliers: Array = attrs.field(default=(), converter=frozen_copy)
    sample_demands: Array = attrs.field(default=(), converter=frozen_copy)
    sample_errors: Array = attrs.field(default=(), converter=frozen_copy)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Certificate(_Proof):
    """A proof of how far from optimal a result can be.

    Attributes
    ----------
    lower_bound : float
        No feasible beams cost less.
    power : float
        The cost of the result's beams.
    multipliers : array of shape (M, Q)
        The multipliers y of the demands, in the problem's own units. Where users have several
        demands, it has one row a demand.
    cap_multipliers : array
        The multipliers z of the caps and floors, in the order in which they were added.
    rule_multipliers : array
        The multipliers of the rules, likewise.
    phase_multipliers : array
        The multipliers of the equal amplitudes, in the shape of the beams. It is empty unless
        the beams are phase-only.
    sample_demands : array of shape (S,)
        Under channel errors, the bound is proved on S sampled channels, and ``multipliers`` has
        one row a sample. This is the index of each sample's demand. Otherwise it is empty.
    sample_errors : array of shape (S, N, R)
        What each sample adds to its normalised demand. It is empty without channel errors.
    fixed_cost_bound : float
        The part of ``lower_bound`` that is the fixed costs of the cells or switches that must be
        on. It is proved by counting dimensions, and the multipliers prove the rest.
    accuracy : float
        How far, as a share, the bound may lie below the value of the relaxation.
    converged : bool
        False if the relaxation stopped early. The bound is then weaker, but still proved.
    worst_case_ratio : float or None
        The paper's worst-case ratio, or None where its theorems do not apply.
    worst_case_probability : float or None
        A lower limit on the probability that the rounder's power is within that ratio of the bound.
        None if there is no ratio, the rounder made no such trials or the relaxation stopped early.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.TwoSlotProblem([[1, 1j]])
    >>> certificate = mb.Solver().solve(problem, seed=0).certificate
    >>> round(certificate.lower_bound, 6), certificate.verify(problem)
    (0.5, True)
    >>> certificate.verify(mb.TwoSlotProblem([[2, 2j]]))
    False
    """

    lower_bound: float = attrs.field(converter=float)
    power: float = attrs.field(converter=float)
    fixed_cost_bound: float = attrs.field(default=0.0, converter=float)
    accuracy: float = math.inf
    converged: bool = True
    worst_case_ratio: float | None = None
    worst_case_probability: float | None = None

    @property
    def ratio(self) -> float:
        """Power over lower bound. The result costs at most this many times the optimum."""
        if self.lower_bound > 0:
            return self.power / self.lower_bound
        return 1.0 if self.power == 0 else math.inf

    def verify(self, problem: Problem | Formulation) -> bool:
        """Whether the multipliers prove ``lower_bound`` for this problem."""
        return self._proves(formulation_of(problem), self.lower_bound)

    def _proves(self, formulation: Formulation, bound: float) -> bool:
        """Whether the multipliers and the count of dimensions add up to this bound."""
        fixed = self.fixed_cost_bound
        return (fixed == 0 or 0 < fixed <= least_fixed_cost(formulation)) and proves_bound(
            formulation, multipliers_of(self), bound - fixed, samples_of(self)
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(lower_bound={self.lower_bound:.7g}, ratio={self.ratio:.6g})"


@attrs.frozen(kw_only=True, eq=False, repr=False)
class InfeasibilityProof(_Proof):
    """Multipliers along which the bound grows without end, so that nothing is feasible.

    It has the multipliers and samples that a :class:`Certificate` has. The users, caps and
    rules with large multipliers are the ones in conflict. Where there are too few antennas
    for the groups, the proof is a count of dimensions, and its multipliers are zero.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.TwoSlotProblem([[1.0, 1.0]], antenna_limit=0.1)
    >>> try:
    ...     mb.Solver().solve(problem)
    ... except mb.InfeasibleError as error:
    ...     error.proof.verify(problem)
    True
    """

    def verify(self, problem: Problem | Formulation) -> bool:
        """Whether the multipliers prove that this problem is infeasible."""
        formulation = formulation_of(problem)
        if not self.multipliers.any():  # It rests on no target, so it holds for any decoding.
            formulation = with_plain_decoding(formulation)
        return proves_infeasible(formulation, multipliers_of(self), samples_of(self))

    def __repr__(self) -> str:
        return "InfeasibilityProof({} users, {} slots)".format(*self.multipliers.shape)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class CountingProof(InfeasibilityProof):
    """The proof of `_dimensions`, which needs nothing but the problem."""

    def verify(self, problem: Problem | Formulation) -> bool:
        return find_shortage(formulation_of(problem)) is not None


def worst_case_ratio(formulation: Formulation) -> float | None:
    """Theorems 3 and 4. For two slots and priorities of one they are Theorems 1 and 2."""
    if not is_paper_problem(formulation):
        return None
    priorities, n_slots = formulation.priorities.tolist(), formulation.n_slots
    if formulation.is_complex:
        return 12 * sum([p * (n_slots - p + 1) for p in priorities]) / math.sqrt(math.pi)
    return 27 * math.fsum([p * math.sqrt(n_slots - p + 1) for p in priorities]) ** 2 / math.pi


def worst_case_probability(n_trials: int) -> float:
    return 1 - (1 - _TRIAL_SUCCESS) ** n_trials
