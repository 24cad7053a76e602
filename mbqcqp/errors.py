"""The ways in which a solve can fail. Bad arguments raise ValueError or TypeError instead."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from mbqcqp.certificate import Certificate, InfeasibilityProof
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._traits import is_basic
from mbqcqp.problems._outline import outline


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
    mbqcqp.errors.InfeasibleError: The problem is infeasible: the targets cannot be met ...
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


#: What a stage raises on a model that it was not written for.
MISFITS = (SolverError, ValueError, IndexError, TypeError, AssertionError)


def is_built_in(method: Callable[..., Any]) -> bool:
    return getattr(method, "__module__", "").startswith("mbqcqp.")


@contextlib.contextmanager
def blaming_old_stages(method: Callable[..., Any], formulation: Formulation) -> Iterator[None]:
    """Explain the failure of an outside stage on a model that it may not be written for."""
    try:
        yield
    except (InfeasibleError, NoSolutionFoundError):
        raise
    except MISFITS as error:
        if is_built_in(method) or is_basic(formulation):
            raise
        cause = (str(error) or type(error).__name__).rstrip(". ")
        raise SolverError(
            f"{getattr(method, '__qualname__', method)} failed on a problem with "
            f"{outline(formulation)}: {cause}. It may have been written for one stream a slot, one "
            "known channel a user and antennas that are always on. Use the default stages, or "
            f"make it follow formulation.beam_shape, which is {formulation.beam_shape} here."
        ) from error
