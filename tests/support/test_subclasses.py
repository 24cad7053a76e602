"""Every way of subclassing keeps its state in pickles, copies and workers."""

import copy
import dataclasses
import pickle
import sys
import threading

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.studies import Rayleigh

CHANNELS = {"channels": np.array([[1.0, 2.0], [2.0, -1.0]]), "n_slots": 2}
# Arguments for each base. The last is one that a copy must keep.
BASES = {
    mb.Solver: {"time_limit": 7.0},
    mb.ExactSolver: {"gap": 0.25},
    mb.GaussianRounder: {"n_samples": 7},
    mb.AnnealingRounder: {"effort": "low"},
    mb.StructuredRelaxation: {"max_iterations": 7},
    mb.PicosSDPRelaxation: {},
    mb.MultiSlotProblem: CHANNELS,
    mb.TwoSlotProblem: CHANNELS,
    mb.AdmissionProblem: CHANNELS | {"n_served": 1},
    Rayleigh: {"field": "real"},
    mb.Problem: {},
    mb.Relaxation: {},
    mb.Rounder: {},
}


def concrete(base):
    methods = dict.fromkeys(getattr(base, "__abstractmethods__", ()), len)
    return type("Concrete", (base,), methods | {"__slots__": ()}) if methods else base


def plain(base, options):
    class Plain(base):
        own = "the class's"

        def __init__(self):
            super().__init__(**options)
            self.own, self.itself = 5, self

    return Plain()


def slotted(base, options):
    class Slotted(base):
        __slots__ = ("_hidden", "never_set")

        def __init__(self):
            super().__init__(**options)
            self._hidden = 5

        @property
        def own(self):
            return self._hidden

    return Slotted()


def frozen_attrs(base, options):
    @attrs.frozen(kw_only=True, eq=False, repr=False)
    class Frozen(base):
        given: int
        never_set: int = attrs.field(init=False)

        def __attrs_post_init__(self):
            object.__setattr__(self, "own", self.given)

        own: int = attrs.field(init=False)

    return Frozen(given=5, **options)


def plain_under_attrs(base, options):
    @attrs.define(kw_only=True, eq=False, repr=False)
    class Middle(base):
        other: int = 0

    return plain(Middle, options)


def attrs_under_plain(base, options):
    class Middle(base):
        def __attrs_pre_init__(self):
            object.__setattr__(self, "own", 5)

    @attrs.frozen(kw_only=True, eq=False, repr=False)
    class Last(Middle):
        other: int = 0

    return Last(**options)


def dataclass_with(**flags):
    def make(base, options):
        if flags.get("slots") and sys.version_info < (3, 11, 4):
            pytest.skip("dataclasses replace a class's own __getstate__")

        @dataclasses.dataclass(**flags)
        class Data(base):
            own: int = 0

            def __post_init__(self):
                base.__init__(self, **options)

        return Data(5)

    return make


STYLES = {
    "plain": plain,
    "slots": slotted,
    "attrs": frozen_attrs,
    "plain under attrs": plain_under_attrs,
    "attrs under plain": attrs_under_plain,
    "dataclass": dataclass_with(),
    "frozen dataclass": dataclass_with(frozen=True),
    "frozen dataclass with slots": dataclass_with(frozen=True, slots=True),
}


def pickled(subject, monkeypatch, protocol=pickle.HIGHEST_PROTOCOL):
    """Pickle finds a class by its name, so lend it one."""
    kind = type(subject)
    kind.__module__, kind.__qualname__ = "pickle", "lent"
    monkeypatch.setattr(pickle, "lent", kind, raising=False)
    return pickle.loads(pickle.dumps(subject, protocol))


def look(subject, options):
    kept = [getattr(subject, name) for name in list(options)[-1:]]
    return subject.own, kept, getattr(subject, "itself", subject) is subject


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("base", BASES, ids=lambda base: base.__name__)
def test_pickles_and_copies_keep_every_attribute(base, style, monkeypatch):
    options = BASES[base]
    subject = STYLES[style](concrete(base), options)
    for other in (copy.deepcopy(subject), *(pickled(subject, monkeypatch, p) for p in (0, 5))):
        assert type(other) is type(subject)
        assert look(other, options) == (5, list(options.values())[-1:], True)
    assert copy.copy(subject).own == 5


def test_workers_see_every_attribute():
    class Looks:
        def solve(self, problem, seed):
            subject, names = problem
            return subject.own, [getattr(subject, name) for name in names]

    cases = [
        (make(concrete(base), options), dict(list(options.items())[-1:]))
        for base, options in BASES.items()
        for style, make in STYLES.items()
        if "with slots" not in style or sys.version_info >= (3, 11, 4)
    ]
    seen = mb.solve_many(cases, solver=Looks(), n_jobs=2)
    assert seen == [(5, list(kept.values())) for _, kept in cases]


def test_a_subclass_solves_alike_on_one_worker_and_on_two():
    class BestOf(mb.GaussianRounder):
        rounds = 1

        def __init__(self, rounds):
            super().__init__(n_samples=1)
            self.rounds = rounds

        def round(self, formulation, relaxed, control):
            draw = super().round
            found = [draw(formulation, relaxed, control) for _ in range(self.rounds)]
            return min(found, key=lambda one: formulation.cost(one.beamformers))

    @attrs.frozen(eq=False, repr=False)
    class Labelled(mb.MultiSlotProblem):
        label: str

        def __attrs_post_init__(self):
            assert self.label

    draws = np.random.default_rng(0).normal(size=(2, 12, 4))

    def powers(rounds, n_jobs):
        problems = [Labelled(channels, n_slots=2, label="cell") for channels in draws]
        solver = mb.Solver(rounder=BestOf(rounds))
        return [r.power for r in mb.solve_many(problems, solver=solver, seed=0, n_jobs=n_jobs)]

    assert powers(30, 2) == powers(30, 1) != powers(1, 1)


def test_a_getstate_of_ones_own_is_obeyed_on_any_base():
    class Locked(mb.GaussianRounder):
        def __getstate__(self):
            return {name: v for name, v in super().__getstate__().items() if name != "lock"}

        def __setstate__(self, state):
            super().__setstate__(state | {"lock": threading.Lock()})

    class Other(mb.GaussianRounder):
        pass

    class Both(Other, Locked):
        pass

    subject = Both(n_samples=3)
    subject.lock, subject.own = threading.Lock(), 5
    other = copy.deepcopy(subject)
    assert (other.n_samples, other.own, other.lock is subject.lock) == (3, 5, False)


def test_fields_stay_frozen_and_other_attributes_do_not():
    @dataclasses.dataclass
    class Redeclared(mb.GaussianRounder):
        n_samples: int = 2

    subject = copy.deepcopy(Redeclared(3))
    subject.own = 5
    del subject.own
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        subject.n_samples = 4
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        del subject.n_samples
    assert subject.n_samples == 3
