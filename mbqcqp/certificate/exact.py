"""A certificate that keeps the tree of a branch-and-bound search."""

import attrs

from mbqcqp.certificate import Certificate
from mbqcqp.certificate._trees.replay import replay
from mbqcqp.certificate._trees.trees import SetTree, Tree
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import samples_of
from mbqcqp.problems.problem import Problem, formulation_of


@attrs.frozen(kw_only=True, eq=False, repr=False)
class ExactCertificate(Certificate):
    """A :class:`Certificate` whose ``lower_bound`` may rest on a tree of cases.

    Attributes
    ----------
    relaxation_bound : float
        What is proved without the tree. ``accuracy`` and ``converged`` describe it.
    tree : object
        The cases, and the multipliers that bound each. It is a bare root if the relaxation
        proved as much as the search.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.MultiSlotProblem([[2, 0], [0, 2], [1, 1], [1, -1]], n_slots=1)
    >>> certificate = mb.ExactSolver().solve(problem, seed=0).certificate
    >>> round(certificate.relaxation_bound, 4), round(certificate.lower_bound, 4)
    (1.0, 2.5)
    >>> certificate.verify(problem)
    True
    """

    relaxation_bound: float = attrs.field(converter=float)
    tree: Tree | SetTree = attrs.field(validator=attrs.validators.instance_of((Tree, SetTree)))

    def verify(self, problem: Problem | Formulation) -> bool:
        """Whether the multipliers and the tree are valid, and one of them proves ``lower_bound``.

        The replay derives every case from the problem's data, and runs no optimiser.
        """
        formulation, samples = formulation_of(problem), samples_of(self)
        if not self._proves(formulation, self.relaxation_bound):
            return False
        proved = replay(formulation, self.tree, samples)
        return proved is not None and self.lower_bound <= max(proved, self.relaxation_bound)
