"""The factorisations that call LAPACK directly, against their definitions."""

import numpy as np
import pytest

from mbqcqp._support.linalg import adjoint, gram_factor, thin_qr
from tests.oracles import gaussian


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("n_rows", [0, 2, 9])
def test_the_gram_factor_is_cholesky_s(n_rows, is_complex):
    rows = gaussian(np.random.default_rng(0), n_rows, 5, is_complex=is_complex)
    wanted = np.linalg.cholesky(adjoint(rows) @ rows + 0.5 * np.eye(5))
    assert gram_factor(rows, 0.5) == pytest.approx(wanted, abs=1e-12)


@pytest.mark.parametrize("entry", [0.0, np.nan])
def test_a_matrix_that_is_not_definite_has_no_gram_factor(entry):
    with pytest.raises(np.linalg.LinAlgError):
        gram_factor(np.full((3, 2), entry), 0.0)


@pytest.mark.parametrize("is_complex", [False, True])
def test_thin_qr_takes_dependent_columns(is_complex):
    columns = gaussian(np.random.default_rng(0), 7, 3, is_complex=is_complex)
    columns[:, 2] = 2 * columns[:, 0]
    span, triangle = thin_qr(columns.copy())
    assert span @ triangle == pytest.approx(columns, abs=1e-12)
    assert adjoint(span) @ span == pytest.approx(np.eye(3), abs=1e-12)
    assert not np.tril(triangle, -1).any()
