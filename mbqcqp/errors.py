"""The ways in which a solve can fail. Bad arguments raise ValueError or TypeError instead."""

from typing import Any

from mbqcqp.certificate import Certificate, InfeasibilityProof


class SolverError(RuntimeError):
    """A solve ended without a result. Raised as such when a stage or its back end fails.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> issubclass(mb.InfeasibleError, mb.SolverError)
    True
    """


class InfeasibleError(SolverError):
    """The problem was proved to have no feasible point.

    Attributes
    ----------
    proof : InfeasibilityProof
        ``proof.verify(problem)`` checks the claim.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> mb.Solver().solve(mb.TwoSlotProblem([[1.0, 1.0]], antenna_limit=0.1))
    Traceback (most recent call last):
    mbqcqp.errors.InfeasibleError: The problem is infeasible: the demands cannot be met ...
    """

    def __init__(self, message: str, proof: InfeasibilityProof) -> None:
        super().__init__(message)
        self.proof = proof

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self.args, self.proof), self.__dict__


class NoSolutionFoundError(SolverError):
    """The search found nothing feasible, though infeasibility was not proved.

    Attributes
    ----------
    lower_bound : float
        Any feasible beams cost at least this.
    certificate : Certificate
        The proof of that bound. Its ``power`` is infinite.

    Examples
    --------
    Half a user fits in each slot, which the relaxation allows and no schedule does.

    >>> import mbqcqp as mb
    >>> halves = mb.Formulation(demands=[[1.0]], n_slots=2).with_rule(at_most=0.5, per_slot=True)
    >>> try:
    ...     mb.Solver().solve(halves, seed=0)
    ... except mb.NoSolutionFoundError as error:
    ...     round(error.lower_bound, 4)
    1.0
    """

    def __init__(self, message: str, certificate: Certificate) -> None:
        super().__init__(message)
        self.certificate = certificate
        self.lower_bound = certificate.lower_bound

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self.args, self.certificate), self.__dict__
