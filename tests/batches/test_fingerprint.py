"""A class may gain a field without making stored studies another study."""

import json

import attrs
import numpy as np
import pytest
from scipy import sparse

import mbqcqp as mb
from mbqcqp.batches._fingerprint import checksum, describe, differences


@attrs.frozen(eq=False)
class Rows:
    weights: sparse.csr_array
    limits: np.ndarray

    def __len__(self):
        return len(self.limits)


NO_ROWS = Rows(sparse.csr_array((0, 0)), np.zeros(0))
ONE_ROW = Rows(sparse.csr_array([[1.0, -1.0]]), np.ones(1))


def stage(**fields):
    return attrs.make_class("Stage", {"steps": attrs.field(default=3), **fields}, kw_only=True)


def changes(old, new):
    """Within a list and a dictionary, as the arguments of a partial function are."""
    stored = json.loads(json.dumps(describe({"args": [old]})))
    return list(differences(stored, describe({"args": [new]})))


@pytest.mark.parametrize(
    ("options", "unused", "used"),
    [
        ({"default": False}, False, True),
        ({"default": True}, True, False),
        ({"default": None}, None, 0),
        ({"default": 2}, 2, None),
        ({"default": 1, "converter": np.asarray}, 1, [1, 2]),
        ({"factory": tuple}, (), (1,)),
        ({}, None, np.zeros(2)),
        ({}, NO_ROWS, ONE_ROW),
    ],
)
def test_a_new_field_counts_once_it_is_used(options, unused, used):
    before, after = stage(), stage(extra=attrs.field(**options))
    assert changes(before(), after(extra=unused)) == []
    assert changes(before(), after(extra=unused, steps=4)) == [
        "args[0].steps is 3 in the file and 4 here"
    ]
    [change] = changes(before(), after(extra=used))
    assert change.startswith("args[0].extra is absent in the file")
    assert changes(after(extra=used), after(extra=unused))
    assert changes(after(extra=used), before())


def test_a_new_derived_field_does_not_count():
    derived = attrs.field(init=False, default=attrs.Factory(lambda self: self.steps, True))
    assert changes(stage()(), stage(_derived=derived)()) == []


@pytest.mark.parametrize(
    ("unused", "used"),
    [
        (None, [np.zeros(2, int), np.arange(2), np.arange(2)[::-1], 1, 2, "a", "b"]),
        (False, [True]),
        (NO_ROWS, [ONE_ROW, attrs.evolve(ONE_ROW, weights=-ONE_ROW.weights)]),
    ],
)
def test_the_checksum_sees_a_new_field_once_it_is_used(unused, used):
    formulation = mb.TwoSlotProblem(np.eye(2), antenna_limit=3).formulate()
    fields = attrs.asdict(formulation, recurse=False, filter=lambda field, _: field.name[0] != "_")
    wider = attrs.make_class("Wider", ["one", *fields, "two"])

    def summed(one, two):
        return checksum(wider(one=one, two=two, **fields))

    assert summed(unused, unused) == checksum(formulation)
    sums = [summed(*pair) for value in used for pair in ((value, unused), (unused, value))]
    assert len({*sums, checksum(formulation)}) == len(sums) + 1
