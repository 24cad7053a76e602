"""The priorities and the rules, as the kernels take them."""

import weakref
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._support.validation import Array

# Rules are sums of floats, and exactly tight ones must not look broken.
SLACK = 1e-11


class Tables(NamedTuple):
    columns: Any
    rows: Any


_TABLES: weakref.WeakKeyDictionary[Scaled, Tables] = weakref.WeakKeyDictionary()


def tables(scaled: Scaled) -> Tables:
    """The rules by columns and by rows. They are made once for each problem."""
    if scaled not in _TABLES:
        rows, decisions = scaled.rules.matrix, scaled.decisions
        columns = sparse.csc_array(rows)
        _TABLES[scaled] = Tables(
            _kernels.schedule.Rules(
                np.append(columns.indptr, columns.nnz).astype(np.int64),
                columns.indices.astype(np.int64),
                columns.data,
                decisions.priorities.copy(),
                decisions.reachable.flatten(),
            ),
            _kernels.moves.RuleRows(
                rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data.copy()
            ),
        )
    return _TABLES[scaled]


def state_at(scaled: Scaled, schedule: Array) -> Any:
    """What the moves of the kernels start from. They change the schedule in place."""
    rules = scaled.rules
    slacks = rules.matrix @ schedule.ravel() - rules.bounds + SLACK if len(rules) else np.zeros(0)
    return _kernels.moves.State(schedule, np.maximum(slacks, 0), np.zeros((4, 2), np.int64))
