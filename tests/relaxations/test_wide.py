"""The relaxations on groups, signed constraints, bundles and phase-only beams."""

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.relaxations._methods.first_order import FirstOrder
from mbqcqp.relaxations._methods.task import Task
from mbqcqp.relaxations._program.program import Program
from tests.mixes.model import Model, usage
from tests.mixes.relaxed import relaxation
from tests.oracles import gaussian, outer

FEATURES = [
    "groups",
    "groups forced",
    "groups forced floor",
    "groups forced equality antennas",
    "groups bundles antennas",
    "groups forced phases",
    "floor",
    "equality",
    "indefinite costs",
    "bundles costs",
    "subcarriers antennas",
    "phases",
    "phases costs floor subcarriers",
]


def stated_twice(features, is_complex):
    rng, m, n, q = np.random.default_rng(3), 4, 4, 2
    k = 2 if "subcarriers" in features else 1
    h = gaussian(rng, m, k, n, is_complex=is_complex)
    priorities = np.array([2, 1, 2, 2]) if "forced" in features else np.ones(m, int)
    formulation = mb.WidebandProblem(h, q, priorities=priorities).formulate()
    zeros, eye = np.zeros(m, int), np.stack([np.eye(n)] * q)
    model = Model(np.stack([outer(h)] * q), priorities, eye, zeros, zeros, is_complex)
    a, b = gaussian(rng, 2, n, is_complex=is_complex)
    signed, first = outer(a) - outer(b), np.array([1, 0])[:, None, None]
    if "groups" in features:
        model.streams, model.targets = np.arange(m) % 2, np.array([0.5, 0.7, 0.6, 0.4])
        formulation = formulation.with_streams(model.streams, interference=model.targets)
    if "bundles" in features:
        model.bundles = np.array([0, 1, 0, 2])
        formulation = formulation.with_bundles(model.bundles)
    if "phases" in features:
        formulation, model.phase_only = formulation.with_phase_only(), True
    if "costs" in features:
        model.costs = eye + outer(gaussian(rng, q, n, is_complex=is_complex))
        formulation = formulation.with_costs(model.costs)
    if "floor" in features:
        formulation = formulation.with_floor(20.0, vectors=[a], slots=[0])
        model.limits.append((-first * outer(a), -20.0))
    if "equality" in features:
        formulation = formulation.with_constraint(signed, at_least=3.0, at_most=3.0)
        model.equalities.append((np.stack([signed] * q), 3.0))
    if "indefinite" in features:
        formulation = formulation.with_constraint(signed, at_most=-2.0, slots=[0])
        model.limits.append((first * signed, -2.0))
    if "antennas" in features:
        formulation = formulation.with_cap(0.02, antennas=[0])
        model.limits.append((np.stack([np.diag(np.arange(n) == 0) * 1.0] * q), 0.02))
    return formulation, model


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("features", FEATURES)
def test_both_relaxations_have_the_value_of_the_one_written_out(features, is_complex):
    formulation, model = stated_twice(features.split(), is_complex)
    value = relaxation(model)
    for stage in (mb.StructuredRelaxation(), mb.PicosSDPRelaxation()):
        relaxed = stage.solve(formulation)
        assert relaxed.converged
        assert relaxed.lower_bound == pytest.approx(value, rel=2e-5)
        columns = np.moveaxis(relaxed.factors, -1, 0).reshape(-1, *model.shape)
        assert sum(usage(model.costs, beams) for beams in columns) == pytest.approx(value, rel=1e-3)


def unequal(name):
    rng = np.random.default_rng(1)
    h = gaussian(rng, 3, 60, 8)
    plain = mb.MultiSlotProblem(h[0], 3).formulate()
    return {
        "sub-bands": lambda: mb.SubbandProblem(h, priorities=1 + np.arange(60) % 2).formulate(),
        "costs": lambda: plain.with_costs([1.0, 1.5, 3.0]).with_cap(0.5, slots=[0]),
        "antenna limits": lambda: plain.with_cap(0.02, antennas=[0, 1], separately=True),
        "null": lambda: plain.with_cap(1e-3, vectors=gaussian(rng, 2, 8), separately=True),
        "floor": lambda: plain.with_floor(10.0, vectors=gaussian(rng, 1, 8)),
        "capacities": lambda: mb.SubbandProblem(h, max_users_per_slot=[10, 20, 35]).formulate(),
        "admission": lambda: mb.AdmissionProblem(h[0], 45, n_slots=2).formulate(),
    }[name]()


class FirstOrderRelaxation(mb.Relaxation):
    def relax(self, formulation, control):
        scaled = control.ledger.scaled(formulation)
        return FirstOrder().run(Program(scaled), Task(scaled, control), 1e-3)[0].unscaled(scaled)


@pytest.mark.parametrize(
    "name", ["sub-bands", "costs", "antenna limits", "null", "floor", "capacities", "admission"]
)
def test_the_first_order_method_comes_near_the_interior_point_one(name):
    formulation = unequal(name)
    value = mb.StructuredRelaxation().solve(formulation).lower_bound
    rough = FirstOrderRelaxation().solve(formulation).lower_bound
    assert value * (1 - 3e-3) <= rough <= value * (1 + 1e-6)
