"""A random mix of all options, stated once to the library and once as a dense model."""

from dataclasses import dataclass

import numpy as np

import mbqcqp as mb
from tests.mixes.model import Model, usage
from tests.oracles import gaussian, outer

KINDS = ("plain", "subband", "covariance", "mimo", "admission", "wideband", "groups", "groups")


@dataclass
class Mix:
    formulation: mb.Formulation
    model: Model
    unit: float  # the model's beams are the library's times this
    is_tiny: bool
    planted: float  # the cost of a feasible point, or infinity
    words: str
    point: tuple  # the beams and the schedule that were planted, feasible or not


class Drawing:
    kinds = KINDS

    def __init__(self, rng):
        self.rng, self.kind = rng, str(rng.choice(self.kinds))
        self.is_tiny = rng.random() < 0.85
        self.q = int(rng.choice([1, 2, 2, 3]))
        self.m = int(
            rng.integers(1, (7, 6, 4)[self.q - 1]) if self.is_tiny else rng.integers(6, 16)
        )
        self.n = int(rng.choice([1, 2, 2, 3, 3, 4]) if self.is_tiny else rng.integers(3, 9))
        self.unit = 10.0 ** rng.integers(-7, 6) if rng.random() < 0.5 else 1.0
        self.complex_data = rng.random() < 0.7
        self.words, self.options, self.steps = [self.kind], {}, []

    def sometimes(self, word, chance):
        if chosen := self.rng.random() < chance:
            self.words.append(word)
        return chosen

    def gaussian(self, *shape):
        return gaussian(self.rng, *shape, is_complex=self.complex_data)

    def some(self, count):
        return np.sort(self.rng.permutation(count)[: self.rng.integers(1, count + 1)])

    def mix(self):
        build = self.users()
        self.beam_options()
        self.schedule_options()
        beams, schedule = self.rough_point()
        self.given_schedule(schedule)
        self.problem_limits(beams)
        self.further_limits(beams)
        formulation = build(**self.options).formulate()
        for method, arguments, keywords in self.steps:
            formulation = getattr(formulation, method)(*arguments, **keywords)
        model = self.model
        planted = np.inf if model.faults(beams, schedule) else model.cost(beams)
        words = f"{formulation!r} {' '.join(self.words)}"
        return Mix(formulation, model, self.unit, self.is_tiny, planted, words, (beams, schedule))

    def then(self, method, *arguments, **keywords):
        self.steps.append((method, arguments, keywords))

    def users(self):
        rng, kind, q, m, n = self.rng, self.kind, self.q, self.m, self.n
        k = int(rng.integers(1, 4)) if kind == "wideband" else 1
        r = int(rng.integers(1, 4)) if kind in ("covariance", "mimo") else 1
        h = self.gaussian(q if kind == "subband" else 1, m, k, r, n)
        h *= 10 ** rng.uniform(-0.5, 0.2, (m, 1, 1, 1))
        if m > 1 and self.sometimes("twins", 0.08):
            h[:, 1] = h[:, 0]
        priorities = np.ones(m, int)
        if kind == "admission":
            priorities *= 0
            if m > 1 and self.sometimes("blocked", 0.5):
                h[:, self.some(m)[: m - 1]] = 0
        elif self.sometimes("priorities", 0.35):
            priorities = rng.integers(1, q + 1, m)
        if kind == "subband" and priorities[0] < q and self.sometimes("faded", 0.3):
            h[rng.integers(q), 0] = 0

        noise, targets, self.conjugates = np.ones(m), np.ones(m), False
        if self.sometimes("link", 0.6):
            noise, targets = 10 ** rng.uniform(-12, 0, m), 10 ** rng.uniform(-0.8, 0.8, m)
            self.conjugates = self.sometimes("Hw", 0.5)
            convention = "Hw" if self.conjugates else "hHw"
            self.options["link"] = mb.LinkBudget(noise=noise, snr=targets, convention=convention)
        raw = h * self.unit * np.sqrt(noise * targets)[:, None, None, None]
        raw = raw.conj() if self.conjugates else raw

        self.normalised, self.raw, self.scales = h, raw, self.unit * np.sqrt(noise * targets)
        groups = np.zeros(m, int)
        if kind in ("groups", "cells", "layered"):
            groups = rng.permutation(np.arange(m) % rng.integers(min(m, 2), min(m, 3) + 1))
        demands = np.broadcast_to(outer(h).sum(axis=3), (q, m, k, n, n))
        costs = np.stack([np.eye(n)] * q)
        self.model = Model(demands, priorities, costs, groups, targets, self.complex_data)
        if kind == "admission":
            n_served = int(rng.integers(1, h.any(axis=(0, 2, 3, 4)).sum() + 1))
            self.model.rules += [(-np.outer(row, np.ones(q)), -1) for row in np.eye(m)]
            self.model.rules.append((np.ones((m, q)), n_served))
            return lambda **rest: mb.AdmissionProblem(raw[0, :, 0, 0], n_served, n_slots=q, **rest)
        self.options["priorities"] = priorities
        if kind in ("groups", "cells", "layered") and self.sometimes("whole", 0.4):
            self.options["whole_groups"], self.model.bundles = True, groups
        problem, *arguments = {
            "plain": (mb.MultiSlotProblem, raw[0, :, 0, 0], q),
            "subband": (mb.SubbandProblem, raw[:, :, 0, 0]),
            "covariance": (mb.CovarianceProblem, outer(raw[0, :, 0]).sum(axis=1), q),
            "mimo": (mb.MimoProblem, raw[0, :, 0], q),
            "wideband": (mb.WidebandProblem, raw[0, :, :, 0], q),
            "groups": (mb.MultiGroupProblem, raw[0, :, 0, 0], groups, q),
        }.get(kind, (None,))
        return lambda **rest: problem(*arguments, **rest)

    def beam_options(self):
        rng, model, q, m, n = self.rng, self.model, self.q, self.m, self.n
        if (
            self.kind not in ("groups", "cells", "layered")
            and m > 1
            and self.sometimes("streams", 0.12)
        ):
            model.streams = rng.permutation(np.arange(m) % 2)
            self.state_groups()
        if self.sometimes("phase_only", 0.25):
            self.options["phase_only"] = model.phase_only = model.is_complex = True
            if self.sometimes("bits", 0.5):
                self.options["phase_bits"] = model.bits = int(rng.integers(1, 4))
        if self.sometimes("field", 0.15):
            model.is_complex = not model.is_complex
            self.options["field"] = "complex" if model.is_complex else "real"
        if self.sometimes("slot_costs", 0.2):
            self.options["slot_costs"] = rng.uniform(0.4, 2.5, q)
            model.costs = model.costs * self.options["slot_costs"][:, None, None]
        elif self.sometimes("cost_matrices", 0.12):
            matrices = outer(self.gaussian(rng.choice([1, q]), n, n)).mean(axis=1) + 0.2 * np.eye(n)
            model.costs = np.broadcast_to(matrices, (q, n, n))
            self.then("with_costs", model.costs)

    def state_groups(self):
        if self.kind == "plain":
            self.then("with_streams", self.model.streams)
        else:
            self.options["groups"] = self.model.streams

    def schedule_options(self):
        rng, model, q, m = self.rng, self.model, self.q, self.m
        if self.kind == "plain" and m > 2 and self.sometimes("bundles", 0.25):
            model.bundles = rng.permutation(np.arange(m) % (m - 1))
            self.then("with_bundles", model.bundles)
        if self.sometimes("users_per_slot", 0.2):
            most = max(1, -(-int(model.priorities.sum() or m) // q)) + int(rng.random() < 0.3)
            self.options["max_users_per_slot"] = most
            model.rules += [(-np.outer(np.ones(m), row), -most) for row in np.eye(q)]
        if self.sometimes("loads", 0.15):
            loads = rng.uniform(1, 4, m).round(1)
            most = loads @ np.maximum(model.priorities, 0.7) / q * rng.uniform(1, 1.6)
            model.rules += [(-np.outer(loads, row), -most) for row in np.eye(q)]
            self.then("with_rule", weights=loads, at_most=most, per_slot=True)
        if self.sometimes("rule", 0.2):
            users, slots, weights = self.some(m), self.some(q), np.zeros((m, q))
            values = rng.choice([-1, 0.5, 1, 1, 2], (len(users), len(slots)))
            weights[np.ix_(users, slots)] = values
            bound, sign = (
                float((values * (rng.random(values.shape) < 0.6)).sum()),
                rng.choice([1, -1]),
            )
            model.rules.append((sign * weights, sign * bound))
            side = {"at_least" if sign > 0 else "at_most": bound}
            self.then("with_rule", users=users, slots=slots, weights=values, **side)

    def rough_point(self):
        """Fair beams for some schedule. Limits drawn around them bind, and can mostly be met."""
        rng, model = self.rng, self.model
        q, n_streams, n = model.shape
        ranks = rng.random((200, self.m, q)).argsort(axis=2)
        schedules = ranks < np.maximum(model.priorities, rng.random((200, self.m)) < 0.7)[..., None]
        if model.bundles is not None:
            leaders = np.argmax(model.bundles[:, None] == model.bundles, axis=1)
            schedules = schedules[:, leaders]
        schedules &= model.demands.any(axis=(3, 4)).all(axis=2).T
        schedule = schedules[np.argmax(model.allows(schedules))]
        cloud = gaussian(rng, 40, n, is_complex=model.is_complex)
        if model.phase_only:
            step = 2 * np.pi / 2 ** (model.bits or 30)
            phases = np.exp(1j * step * np.round(np.angle(cloud) / step))
            cloud = phases if model.is_complex else np.sign(cloud)
        cloud /= np.linalg.norm(cloud, axis=1, keepdims=True)
        heard = np.einsum("da,qmkab,db->qmkd", cloud.conj(), model.demands, cloud).real.min(axis=2)
        beams = np.zeros(model.shape, cloud.dtype)
        for slot, stream in np.ndindex(q, n_streams):
            if (served := schedule[:, slot] & (model.streams == stream)).any():
                worst = heard[slot, served].min(axis=0)
                beams[slot, stream] = cloud[worst.argmax()] / np.sqrt(max(worst.max(), 1e-6))
        return beams, schedule

    def given_schedule(self, schedule):
        pass

    def in_slots(self, matrix, slots):
        matrices = np.zeros((self.q, self.n, self.n), matrix.dtype)
        matrices[slots] = matrix
        return matrices

    def in_each_slot(self, matrix, most):
        self.model.limits += [(self.in_slots(matrix, [slot]), most) for slot in range(self.q)]

    def problem_limits(self, beams):
        rng, options, eye, square = self.rng, self.options, np.eye(self.n), self.unit**2
        powers = (np.abs(beams) ** 2).sum(axis=1) + 1e-3
        if self.sometimes("antenna_limit", 0.2):
            most = (
                powers.max() * rng.uniform(0.5, 1.3) * rng.uniform(1, 1 + rng.integers(2), self.n)
            )
            options["antenna_limit"] = most / square
            for row, limit in zip(eye, most):
                self.in_each_slot(np.diag(row), limit)
        if self.sometimes("slot_power_limit", 0.15):
            most = powers.sum(axis=1).max() * rng.uniform(0.5, 1.3)
            options["slot_power_limit"] = most / square
            self.in_each_slot(eye, most)
        if self.sometimes("interference_limit", 0.2):
            protected = self.gaussian(rng.integers(1, 3), self.n)
            leaks = (np.abs(beams @ protected.conj().T) ** 2).sum(axis=1).max(axis=0) + 1e-3
            most = leaks * 10 ** rng.uniform(-1.5 if self.n > 2 else -0.3, 0.2)
            options["protected_channels"] = protected.conj() if self.conjugates else protected
            options["interference_limit"] = most / square
            for row, limit in zip(protected, most):
                self.in_each_slot(outer(row), limit)

    def stream_weights(self, word):
        return None

    def further_limits(self, beams):
        rng, model, n, square = self.rng, self.model, self.n, self.unit**2
        typical = (np.abs(beams) ** 2).sum() / (n * self.q) + 0.05
        for word, chance in (("cap", 0.12), ("floor", 0.18), ("signed", 0.12), ("equality", 0.08)):
            if not self.sometimes(word, chance):
                continue
            slots, per_slot = self.some(self.q), bool(rng.integers(2))
            vectors = self.gaussian(rng.integers(1, 3), n)
            matrix = outer(vectors).sum(axis=0)
            if word in ("signed", "equality"):
                matrix = matrix - outer(self.gaussian(n))
            parts = [self.in_slots(matrix, s) for s in (slots[:, None] if per_slot else [slots])]
            where = {"slots": slots, "per_slot": per_slot}
            if (weights := self.stream_weights(word)) is not None:
                parts = [part[:, None] * weights[:, None, None] for part in parts]
                where["stream_weights"] = weights
            used = np.array([usage(part, beams) for part in parts])

            def given(values, per_slot=per_slot):
                return (values if per_slot else values[0]) / square

            if word == "cap":
                most = (abs(used) + 0.01 * typical) * rng.uniform(0.4, 1.3)
                model.limits += zip(parts, most)
                self.then("with_cap", given(most), vectors=vectors, **where)
            elif word == "floor":
                least = (used + typical * rng.integers(2) + 1e-3) * rng.uniform(0.6, 2)
                model.floors += range(len(model.limits), len(model.limits) + len(parts))
                model.limits += [(-part, -value) for part, value in zip(parts, least)]
                counted = {"vectors": vectors} if rng.integers(2) else {"matrix": matrix}
                self.then("with_floor", given(least), **counted, **where)
            else:
                values = used * rng.choice([0, 1, 1, rng.uniform(0.5, 2)])
                sides = {"at_most": given(values)}
                if word == "equality":
                    model.equalities += zip(parts, values)
                    sides["at_least"] = given(values)
                else:
                    model.limits += zip(parts, values)
                self.then("with_constraint", matrix, **sides, **where)
