"""A class may gain a field without making stored studies another study."""

import json
import weakref
from typing import ClassVar

import attrs
import numpy as np
import pytest
from scipy import sparse

import mbqcqp as mb
from mbqcqp.batches._fingerprint import checksum, code_marks, describe, differences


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


class Tensor:
    """Like PyTorch's, it shows its numbers to NumPy alone."""

    __slots__ = ("__weakref__",)
    values: ClassVar = weakref.WeakKeyDictionary()

    def __init__(self, values):
        self.values[self] = values

    def __array__(self, dtype=None, copy=None):
        return np.array(self.values[self])


class Network:
    def __init__(self, weight):
        self.weight = Tensor([weight])

    def state_dict(self):
        return {"weight": self.weight}


def test_the_numbers_in_a_tensor_count_unless_the_file_is_from_before_that():
    assert changes(Network(1.0), Network(1.0)) == []
    assert "weight.entries" in changes(Network(1.0), Network(2.0))[0]
    old = {"class": "Network", "weight": {"class": "Tensor"}}
    assert list(differences(old, describe(Network(2.0)))) == []


def test_a_new_field_may_have_its_default_in_the_constructor():
    @attrs.frozen(init=False)
    class Stage:
        steps: int
        extra: str

        def __init__(self, extra="usual"):
            self.__attrs_init__(3, extra)

    assert changes(stage()(), Stage()) == []
    assert changes(stage()(), Stage("other"))


def marks(body, **names):
    exec(f"def solver(problem): return {body}", names)
    return code_marks({"own": names["solver"]})


@pytest.mark.parametrize(
    ("one", "other"),
    [("problem * 2", "problem * 3"), ("problem[1, 2] + 1 + 2 + 1", "problem[1, 2] + 1 + 2 + 2")],
)
def test_a_number_in_a_function_counts(one, other):
    assert marks(one) == marks(f"{one}  # a comment") != marks(other)


@pytest.mark.parametrize("make", [Network, Tensor, np.array])
def test_the_global_data_that_a_function_names_count(make):
    one, same, other = (marks("[data for _ in problem]", data=make(x)) for x in (1.0, 1.0, 2.0))
    assert one == same != other
    assert marks("problem.data", data=make(1.0)) == marks("problem.data", data=make(2.0))
