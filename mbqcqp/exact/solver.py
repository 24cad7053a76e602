"""The exact solver: the default's answer, then a search that improves it and proves it."""

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.threads import one_blas_thread
from mbqcqp._support.validation import Seed, as_positive_number, time_limit_or_none
from mbqcqp.certificate import Certificate
from mbqcqp.certificate._trees.phase_model import Model, build_model, has_phase_branches
from mbqcqp.certificate._trees.set_cases import SetCases
from mbqcqp.certificate._trees.set_replay import bare_set_tree
from mbqcqp.certificate._trees.trees import SetTree, Tree, bare_tree
from mbqcqp.certificate.exact import ExactCertificate
from mbqcqp.control import Control, Progress, Status
from mbqcqp.errors import NoSolutionFoundError
from mbqcqp.exact._incumbent import Incumbent, checked_incumbent, closing_bound
from mbqcqp.exact._phases.search import Search
from mbqcqp.exact._sets.search import SetSearch
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import Samples, drawn_inside, on_samples, samples_of
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.result import Result
from mbqcqp.rounders._robust import worst_channels
from mbqcqp.solver import Solver

# The search ends at this share of the time limit, which leaves time to put the proof together.
_SEARCH_SHARE = 0.95
# Demands are met to 1e-9 only, so a smaller gap would say nothing more.
_LEAST_GAP = 1e-9
# A smaller limit is a number meant in other units than bytes.
_LEAST_MEMORY = 2**16


def _gap(value: float) -> float:
    if not isinstance(value, bool) and isinstance(value, int | float) and value == 0:
        raise ValueError(f"gap cannot be 0 in floating point. Use {_LEAST_GAP:g} or more.")
    gap = as_positive_number("gap", value)
    if not _LEAST_GAP <= gap < float("inf"):
        raise ValueError(
            f"gap must be finite and at least {_LEAST_GAP:g}, got {value!r}. It is a share of the "
            "power: 0.01 is one per cent."
        )
    return gap


def _bytes(value: float) -> float:
    limit = as_positive_number("memory_limit", value)
    if limit < _LEAST_MEMORY:
        raise ValueError(
            f"memory_limit is in bytes and must be at least {_LEAST_MEMORY:,}, got {value!r}. "
            "For 4 GB, write 4e9."
        )
    return limit


@open_to_subclasses
@attrs.frozen(kw_only=True)
class ExactSolver:
    """Branch-and-bound to the optimum, with a proof that ``verify`` replays.

    It takes every problem. With demands of rank one, one stream and no caps, it branches on the
    schedule and on the phases, and closes any gap. Otherwise it branches on the schedule, on the
    switches and on a small grid of phases, and bounds each slot by its relaxation. The status is
    then ``RANK_GAP`` if those relaxations are not tight. For unicast they are tight. At a limit, or
    on Ctrl-C during the search, it returns the best beams and the best proved bound so far, and
    ``Result.status`` says why it stopped.

    Parameters
    ----------
    gap : float
        Stop when ``power <= (1 + gap) * lower_bound``. At least 1e-9.
    time_limit : float or None
        Seconds for the whole solve, its start included, or None for no limit.
    memory_limit : float
        Bytes that the search and its proof may hold, by the solver's own count.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.MultiSlotProblem([[2, 0], [0, 2], [1, 1], [1, -1]], n_slots=1)
    >>> result = mb.ExactSolver(gap=1e-6).solve(problem, seed=0)
    >>> result.status.value, round(result.power, 6), result.verify()
    ('optimal', 2.5, True)
    """

    gap: float = attrs.field(default=1e-4, converter=_gap)
    time_limit: float | None = attrs.field(default=60.0, converter=time_limit_or_none)
    memory_limit: float = attrs.field(default=2e9, converter=_bytes)

    def solve(
        self,
        problem: Problem | Formulation,
        *,
        seed: Seed = None,
        callback: Callable[[Progress], object] | None = None,
    ) -> Result:
        """Start from the answer of ``Solver()``, and search until the gap or a limit is reached.

        Parameters
        ----------
        problem : Problem or Formulation
            What to solve.
        seed : int or numpy.random.Generator, optional
            For the starting answer; the search itself is deterministic.
        callback : callable, optional
            Called with a :class:`Progress` as the stages advance, and after each step of the
            stage ``"search"``.

        Returns
        -------
        Result
            Its certificate is an :class:`ExactCertificate`.

        Raises
        ------
        InfeasibleError
            If the relaxation proves the problem infeasible.
        NoSolutionFoundError
            If neither the start nor the search found feasible beams.
        """
        formulation = formulation_of(problem)
        control = Control(rng=0, time_limit=self.time_limit, callback=callback)
        control.ledger.reserve_for(formulation)
        with one_blas_thread():
            model = (
                build_model(formulation)
                if has_phase_branches(formulation)
                else SetCases(formulation)
            )
            start: Result | NoSolutionFoundError
            left = None if self.time_limit is None else max(control.time_left(), 1e-9)
            try:
                start = Solver(time_limit=left).solve(formulation, seed=seed, callback=callback)
            except NoSolutionFoundError as error:
                if isinstance(model, Model):  # Only the rules were in the way, and it tried them.
                    raise
                start = error
            return self._improve(formulation, start, model, control)

    def _improve(
        self,
        formulation: Formulation,
        start: Result | NoSolutionFoundError,
        model: Model | SetCases,
        control: Control,
    ) -> Result:
        root, began = _with_more_samples(formulation, start), control.elapsed()
        relaxation_bound = root.lower_bound
        best = (
            Incumbent(start.power, start.beamformers, start.assignment)
            if isinstance(start, Result)
            else None
        )
        search: Search | SetSearch
        tree: Tree | SetTree
        if isinstance(model, Model) and best is not None:
            search, tree = Search(formulation, model, best, self.gap), bare_tree(formulation)
        elif isinstance(model, SetCases):
            samples = samples_of(root)
            model = SetCases(on_samples(formulation, samples)) if samples.demands.size else model
            checked = functools.partial(checked_incumbent, formulation, samples, control)
            search, tree = SetSearch(model, best, self.gap, control, checked), bare_set_tree(model)
        bound, status = relaxation_bound, Status.FINISHED
        if bound < closing_bound(search.incumbent.power, self.gap):
            status = self._run(search, relaxation_bound, control)
            grown, proved = search.tree()
            if proved > bound:
                tree, bound = grown, proved
        best = search.incumbent
        if isinstance(start, NoSolutionFoundError) and best.power == math.inf:
            if bound < math.inf:
                raise start
            raise NoSolutionFoundError(
                "ExactSolver ruled out every schedule, so the problem is infeasible, though its "
                "relaxation is not. Lower the targets, loosen the limits, or add slots.",
                start.certificate,
            )

        inherited = {name: getattr(root, name) for name in attrs.fields_dict(Certificate)}
        # Beams that use the feasibility tolerance may cost a hair less than the bound.
        inherited.update(power=best.power, lower_bound=min(bound, best.power))
        certificate = ExactCertificate(**inherited, relaxation_bound=relaxation_bound, tree=tree)
        last = Progress(
            stage="search",
            elapsed=control.elapsed(),
            lower_bound=certificate.lower_bound,
            power=best.power,
        )
        return Result(
            beamformers=best.beamformers,
            assignment=best.assignment,
            certificate=certificate,
            formulation=formulation,
            status=Status.OPTIMAL if bound >= closing_bound(best.power, self.gap) else status,
            timings={**getattr(start, "timings", {}), "search": last.elapsed - began},
            history=(*getattr(start, "history", ()), *control.ledger.history, last),
        )

    def _run(self, search: Search | SetSearch, relaxation_bound: float, control: Control) -> Status:
        """Step until something ends the search, and say what did."""
        control.ledger.begin("search", share=_SEARCH_SHARE)
        try:
            if control.out_of_time():
                return Status.TIME_LIMIT
            search.start()
            while True:
                power = search.incumbent.power
                bound = min(max(search.lower_bound, relaxation_bound), power)
                control.ledger.begin("search", share=_SEARCH_SHARE, lower_bound=bound)
                control.report(power=power)
                if search.is_finished or bound >= closing_bound(power, self.gap):
                    return Status.RANK_GAP if search.has_rank_gap else Status.FINISHED
                if control.out_of_time():
                    return Status.TIME_LIMIT
                if search.nbytes > self.memory_limit:
                    return Status.MEMORY_LIMIT
                search.step(control.time_left())
        except KeyboardInterrupt:
            return Status.INTERRUPTED


def _with_more_samples(
    formulation: Formulation, start: Result | NoSolutionFoundError
) -> Certificate:
    """The start's certificate, with the worst channels for its beams as further samples.

    The tree is about the same samples, and these tell it of the interference that the root left
    out.
    """
    certificate = start.certificate
    if formulation.error_radii is None or not isinstance(start, Result):
        return certificate
    worst = drawn_inside(
        formulation, worst_channels(formulation, start.beamformers, start.assignment)[0]
    )
    samples = Samples(*map(np.concatenate, zip(samples_of(certificate), worst)))
    multipliers = np.pad(certificate.multipliers, ((0, len(worst.demands)), (0, 0)))
    # A longer sum has a slightly wider margin for rounding.
    bound = certificate.lower_bound * (1 - 1e-12)
    return attrs.evolve(
        certificate, multipliers=multipliers, lower_bound=bound, **samples.as_fields()
    )
