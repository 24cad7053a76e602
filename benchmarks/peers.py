"""The relaxation in other solvers.

Each function prepares its data and returns a call that solves and gives the relaxation's value, so
that only the call is timed. Priorities are 1 and channels complex.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import sparse

Solve = Callable[[], float]

# Ten times looser than our default, in the peers' favour.
TOLERANCE = 1e-6


def _outer(channels: np.ndarray) -> np.ndarray:
    return channels[:, :, None] * channels[:, None, :].conj()


def _one_block(channels: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Unit-norm demand matrices, right-hand sides of at most 1, and the objective's unit."""
    needs = 1 / np.linalg.norm(channels, axis=1) ** 2
    return _outer(channels * np.sqrt(needs)[:, None]), needs / needs.max(), needs.max()


def in_span(channels: np.ndarray) -> np.ndarray:
    """The same problem on at most M antennas."""
    return np.linalg.qr(channels.T, mode="r").T.copy()


def qics_one_block(channels: np.ndarray) -> Solve:
    """The primal standard form with QICS's complex cone."""
    import qics

    matrices, needs, unit = _one_block(channels)
    n_users, n = channels.shape
    rows = np.hstack([-np.eye(n_users), matrices.reshape(n_users, -1).view(float)])
    cost = np.concatenate([np.zeros(n_users), np.eye(n, dtype=complex).ravel().view(float)])

    def solve() -> float:
        cones = [qics.cones.NonNegOrthant(n_users), qics.cones.PosSemidefinite(n, iscomplex=True)]
        model = qics.Model(
            c=cost[:, None].copy(), A=rows.copy(), b=needs[:, None].copy(), cones=cones
        )
        # Without iterative refinement it is faster, and still accurate enough.
        solver = qics.Solver(model, verbose=0, tol_gap=TOLERANCE, tol_feas=TOLERANCE, ir=False)
        return unit * solver.solve()["p_obj"]

    return solve


def _scs_vectors(matrices: np.ndarray) -> np.ndarray:
    """The lower triangles by columns, off-diagonal entries as two scaled reals."""
    parts = []
    for column in range(matrices.shape[1]):
        below = np.ascontiguousarray(matrices[:, column + 1 :, column])
        parts += [matrices[:, column, column, None].real, np.sqrt(2) * below.view(float)]
    return np.hstack(parts)


def scs_one_block(channels: np.ndarray, *, dual: bool, tolerance: float) -> Solve:
    """Either form, with SCS's complex cone."""
    import scs

    matrices, needs, unit = _one_block(channels)
    n_users, n = channels.shape
    rows, identity = _scs_vectors(matrices), _scs_vectors(np.eye(n, dtype=complex)[None])[0]
    if dual:
        blocks, rhs, cost = [-sparse.eye(n_users), rows.T], [0 * needs, identity], -needs
    else:
        blocks, rhs, cost = [-rows, -sparse.eye(n * n)], [-needs, 0 * identity], identity
    matrix = sparse.vstack([sparse.csc_matrix(block) for block in blocks], format="csc")
    data = {"A": matrix, "b": np.concatenate(rhs), "c": cost}

    def solve() -> float:
        cone = {"l": n_users, "cs": [n]}
        solver = scs.SCS(data, cone, eps_abs=tolerance, eps_rel=tolerance, verbose=False)
        return unit * abs(solver.solve()["info"]["pobj"])

    return solve


def picos_as_printed(channels: np.ndarray) -> Solve:
    """SDP2 with one block a slot, for channels of shape (Q, M, N). Call the result only once."""
    import picos

    n_slots, n_users, n = channels.shape
    problem = picos.Problem()
    blocks = [picos.HermitianVariable(f"X{slot}", n) for slot in range(n_slots)]
    alpha = picos.RealVariable("alpha", (n_users, n_slots), lower=0, upper=1)
    for slot, block in enumerate(blocks):
        problem += block >> 0
        for user, matrix in enumerate(_outer(channels[slot])):
            problem += (picos.Constant(matrix) | block).real >= alpha[user, slot]
    problem += [picos.sum(alpha[user, :]) >= 1 for user in range(n_users)]
    problem.minimize = picos.sum([picos.trace(block).real for block in blocks])

    def solve() -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver="cvxopt", rel_ipm_opt_tol=TOLERANCE, abs_ipm_opt_tol=TOLERANCE)
        return problem.value

    return solve


def cvxpy_as_written(channels: np.ndarray) -> Solve:
    """SDP2 for channels of shape (Q, M, N), with the solver and tolerance that CVXPY picks."""
    import cvxpy as cp

    n_slots, n_users, n = channels.shape

    def solve() -> float:
        blocks = [cp.Variable((n, n), hermitian=True) for _ in range(n_slots)]
        alpha = cp.Variable((n_users, n_slots), nonneg=True)
        constraints = [alpha <= 1, cp.sum(alpha, axis=1) >= 1]
        for slot, (block, rows) in enumerate(zip(blocks, channels)):
            gains = cp.real(cp.sum(cp.multiply(rows.conj() @ block, rows), axis=1))
            constraints += [block >> 0, gains >= alpha[:, slot]]
        cost = sum(cp.real(cp.trace(block)) for block in blocks)
        return cp.Problem(cp.Minimize(cost), constraints).solve()

    return solve
