"""The least power, proved: the default's answer, then a tree that improves it and bounds it."""

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.certificate import Certificate
from mbqcqp.certificate._trees.phase_model import Model, build_model, has_phase_branches
from mbqcqp.certificate._trees.set_cases import SetCases
from mbqcqp.certificate._trees.set_replay import bare_set_tree
from mbqcqp.certificate._trees.trees import SetTree, Tree, bare_tree
from mbqcqp.certificate.exact import ExactCertificate
from mbqcqp.control import Control, Progress, Status
from mbqcqp.errors import NoSolutionFoundError
from mbqcqp.exact._incumbent import Incumbent, checked_incumbent, closing_bound
from mbqcqp.exact._loop import SEARCH_SHARE, Limits, branch_and_bound
from mbqcqp.exact._phases.search import PhaseSearch
from mbqcqp.exact._sets.search import SetSearch
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import Samples, drawn_inside, on_samples, samples_of
from mbqcqp.objectives import LeastPower
from mbqcqp.objectives.objective import Stages
from mbqcqp.result import Result
from mbqcqp.rounders._hardening import worst_channels


def model_of(formulation: Formulation) -> Model | SetCases:
    """How the problem splits into cases."""
    return build_model(formulation) if has_phase_branches(formulation) else SetCases(formulation)


class PowerTree:
    """The search that suits a problem, for beams that cost less than the best that are known."""

    def __init__(
        self,
        formulation: Formulation,
        model: Model | SetCases,
        samples: Samples,
        best: Incumbent | None,
        limits: Limits,
        control: Control,
    ) -> None:
        self._limits, self._control = limits, control
        control.rng = np.random.default_rng(0)  # The tree does not depend on the seed.
        self._search: PhaseSearch | SetSearch
        self.bare: Tree | SetTree
        if isinstance(model, Model):
            assert best is not None
            self._search = PhaseSearch(formulation, model, best, limits.gap)
            self.bare = bare_tree(formulation)
        else:
            if model.n_phases:  # Lemmas with tied phases keep no balls, so all share these samples.
                model = SetCases(on_samples(formulation, samples))
            checked = functools.partial(checked_incumbent, formulation, samples, control)
            self._search = SetSearch(model, best, limits.gap, control, checked)
            self.bare = bare_set_tree(model)

    @property
    def incumbent(self) -> Incumbent:
        return self._search.incumbent

    def is_closed_by(self, bound: float) -> bool:
        return bound >= closing_bound(self.incumbent.power, self._limits.gap)

    def grow(
        self, report: Callable[[float], None], known: float = 0.0
    ) -> tuple[Status, Tree | SetTree, float]:
        """Why it stopped, the tree and its bound. ``report`` hears of the best bound so far.

        It stops as well if the bound that is already known closes the gap.
        """

        def is_closed() -> bool:
            bound = min(max(self._search.lower_bound, known), self.incumbent.power)
            report(bound)
            return self.is_closed_by(bound)

        status = branch_and_bound(self._search, is_closed, self._limits, self._control)
        tree, bound = self._search.tree()
        return status, tree, bound


def prove_least_power(
    formulation: Formulation,
    objective: LeastPower,
    stages: Stages,
    limits: Limits,
    control: Control,
) -> Result:
    model = model_of(formulation)
    start: Result | NoSolutionFoundError
    try:
        start = objective._search(formulation, stages, control)
    except NoSolutionFoundError as error:
        if isinstance(model, Model):  # Only the rules were in the way, and it tried them.
            raise
        start = error
    return improve(formulation, start, model, limits, control)


def improve(
    formulation: Formulation,
    start: Result | NoSolutionFoundError,
    model: Model | SetCases,
    limits: Limits,
    control: Control,
) -> Result:
    root, began, best = _with_more_samples(formulation, start), control.elapsed(), None
    if isinstance(start, Result):
        best = Incumbent(start.power, start.beamformers, start.assignment)
    search = PowerTree(formulation, model, samples_of(root), best, limits, control)

    def report(bound: float) -> None:
        control.ledger.begin("search", share=SEARCH_SHARE, lower_bound=bound)
        control.report(power=search.incumbent.power)

    status, tree, bound = Status.FINISHED, search.bare, root.lower_bound
    if not search.is_closed_by(bound):
        status, grown, proved = search.grow(report, bound)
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
    certificate = ExactCertificate(**inherited, relaxation_bound=root.lower_bound, tree=tree)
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
        status=Status.OPTIMAL if search.is_closed_by(bound) else status,
        timings={**getattr(start, "timings", {}), "search": last.elapsed - began},
        history=(*control.ledger.history, last),
    )


def with_worst_channels(
    formulation: Formulation, samples: Samples, beams: Array, assignment: Array
) -> Samples:
    """The samples, and after them the worst channels for these beams."""
    worst = drawn_inside(formulation, worst_channels(formulation, beams, assignment)[0])
    return Samples(*map(np.concatenate, zip(samples, worst)))


def _with_more_samples(
    formulation: Formulation, start: Result | NoSolutionFoundError
) -> Certificate:
    """The start's certificate, with the worst channels for its beams as further samples.

    A tree on a grid of phases is about the same samples, and these tell it of the interference that
    the root left out.
    """
    certificate = start.certificate
    if formulation.error_radii is None or not isinstance(start, Result):
        return certificate
    known = samples_of(certificate)
    samples = with_worst_channels(formulation, known, start.beamformers, start.assignment)
    n_added = len(samples.demands) - len(known.demands)
    multipliers = np.pad(certificate.multipliers, ((0, n_added), (0, 0)))
    # A longer sum has a slightly wider margin for rounding.
    bound = certificate.lower_bound * (1 - 1e-12)
    return attrs.evolve(
        certificate, multipliers=multipliers, lower_bound=bound, **samples.as_fields()
    )
