"""Instances, and answers to them by routes that share no code with the library."""

import csv
import itertools
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

import mbqcqp as mb

DATA = Path(__file__).parent / "data"


def gaussian(rng, *shape, is_complex=True):
    real = rng.standard_normal(shape)
    return (real + 1j * rng.standard_normal(shape)) / np.sqrt(2) if is_complex else real


def reference_cases():
    """(row, problem) for each reference case."""
    with np.load(DATA / "rayleigh.npz") as arrays, open(DATA / "rayleigh.csv") as table:
        return [
            (
                row,
                mb.MultiSlotProblem(
                    arrays[f"{row['name']}_channels"],
                    n_slots=int(row["slots"]),
                    priorities=arrays[f"{row['name']}_priorities"],
                ),
            )
            for row in csv.DictReader(table)
        ]


def worst_case(form, rows, radius):
    """The rows h within a Frobenius distance of those given with the least sum of h^H form h.

    They are shift (form + shift)^-1 times the given ones, for the shift that meets the radius.
    """
    values, vectors = np.linalg.eigh(form)
    size = np.abs(values).max()
    if not (size and radius):
        return rows
    values, along = values / size, rows @ vectors.conj()
    least, powers = max(-values[0], 0), (np.abs(along) ** 2).sum(axis=0)

    def room(log_shift):
        return radius**2 - powers @ (values / (values + least + np.exp(log_shift))) ** 2

    log_shift = -30 if room(-30) >= 0 else brentq(room, -30, 40, xtol=1e-14)
    errors = -along * values / (values + least + np.exp(log_shift))
    if log_shift == -30 and least:  # What is left of the radius goes to the worst direction.
        errors[0, 0] += np.sqrt(room(-30))
    return (along + errors) @ vectors.T


def unicast_power(channels, target):
    """The least power that gives each user its own stream at this SINR, by way of the uplink."""
    powers = np.zeros(len(channels))
    for _ in range(5000):
        heard = np.eye(channels.shape[1]) + (channels.T * powers) @ channels.conj()
        reaches = np.einsum("mn,nm->m", channels.conj(), np.linalg.solve(heard, channels.T)).real
        powers, last = target * (1 / reaches - powers), powers
        if np.allclose(powers, last, rtol=1e-11, atol=0):
            return powers.sum()
        if powers.sum() > 1e12:
            break
    return np.inf


def outer(vectors):
    return vectors[..., :, None] * vectors[..., None, :].conj()


@dataclass
class Statement:
    """A problem in dense matrices, written down by the test itself."""

    demands: np.ndarray  # (Q, M, N, N)
    priorities: np.ndarray
    costs: np.ndarray | None = None  # (Q, N, N)
    slot_caps: list = field(default_factory=list)  # (matrix, limit), in every slot
    total_caps: list = field(default_factory=list)  # (matrix, limit), summed over the slots
    rules: list = field(default_factory=list)  # (weights (M, Q), least)

    def cost(self, slot):
        return np.eye(self.demands.shape[2]) if self.costs is None else self.costs[slot]

    def holds(self, result):
        beams, schedule = result.beamformers, result.assignment
        gains = np.einsum("qa,qmab,qb->mq", beams.conj(), self.demands, beams).real

        def usage(matrix):
            return np.einsum("qa,ab,qb->q", beams.conj(), matrix, beams).real

        return (
            (gains[schedule] >= 1 - 1e-9).all()
            and self.allows(schedule)
            and all(usage(a).max() <= limit * (1 + 1e-9) for a, limit in self.slot_caps)
            and all(usage(a).sum() <= limit * (1 + 1e-9) for a, limit in self.total_caps)
        )

    def allows(self, schedule):
        return (schedule.sum(axis=1) >= self.priorities).all() and all(
            (weights * schedule).sum() >= least for weights, least in self.rules
        )

    def relaxation(self):
        """The value of the semidefinite relaxation, one constraint at a time."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import picos

            n_slots, n_users, n, _ = self.demands.shape
            is_complex = np.iscomplexobj(self.demands)
            variable = picos.HermitianVariable if is_complex else picos.SymmetricVariable
            blocks = [variable(f"X{q}", n) for q in range(n_slots)]
            alpha = picos.RealVariable("alpha", (n_users, n_slots), lower=0, upper=1)

            def trace(matrix, block):
                return picos.trace(picos.Constant(np.array(matrix)) * block).real

            model = picos.Problem()
            for q, block in enumerate(blocks):
                model += block >> 0
                model += [trace(h, block) >= alpha[i, q] for i, h in enumerate(self.demands[q])]
                for matrix, limit in self.slot_caps:
                    model += trace(matrix, block) <= limit
            for matrix, limit in self.total_caps:
                model += picos.sum([trace(matrix, block) for block in blocks]) <= limit
            model += [picos.sum(alpha[i, :]) >= float(p) for i, p in enumerate(self.priorities)]
            for weights, least in self.rules:
                model += (picos.Constant(weights.astype(float)) | alpha) >= least
            model.minimize = picos.sum([trace(self.cost(q), x) for q, x in enumerate(blocks)])
            model.solve(solver="cvxopt", rel_ipm_opt_tol=1e-7, abs_ipm_opt_tol=1e-7)
            return model.value

    def optimum(self):
        """Every schedule, with each slot's beam found by a dense search over directions.

        For two or three antennas. The value is attained, and within about 1e-4 of the optimum.
        """
        assert not self.total_caps
        n_slots, n_users, n, _ = self.demands.shape
        rng, is_complex = np.random.default_rng(0), np.iscomplexobj(self.demands)
        cloud = gaussian(rng, 6000, n, is_complex=is_complex)
        cloud /= np.linalg.norm(cloud, axis=1, keepdims=True)
        subsets = list(itertools.product([False, True], repeat=n_users))

        def forms(matrices, beams):
            return (
                outer(beams).conj().reshape(len(beams), -1) @ matrices.reshape(-1, n * n).T
            ).real

        def powers(slot, served, beams):
            worst = forms(self.demands[slot][served], beams).min(axis=1) + 1e-300
            cost = forms(self.cost(slot), beams)[:, 0] / worst
            for matrix, limit in self.slot_caps:
                cost[forms(matrix, beams)[:, 0] > limit * worst] = np.inf
            return cost

        def least(slot, served):
            beams = cloud
            for radius in np.geomspace(0.1, 1e-4, 8):
                best = beams[np.argsort(powers(slot, served, beams))[:4]]
                beams = np.vstack([best, *(beam + radius * cloud[:80] for beam in best)])
            return powers(slot, served, beams).min()

        table = [
            {served: least(q, np.array(served)) if any(served) else 0.0 for served in subsets}
            for q in range(n_slots)
        ]
        return min(
            sum(costs[served] for costs, served in zip(table, schedule))
            for schedule in itertools.product(subsets, repeat=n_slots)
            if self.allows(np.array(schedule).T)
        )


VARIANTS = (
    "subband",
    "covariance",
    "admission",
    "antenna",
    "slot_power",
    "interference",
    "users_per_slot",
    "slot_costs",
    "everything",
)


def variant(name, rng, n_users=5, n_antennas=2, is_complex=True):
    """A two-slot instance, as the library's problem and as the test's own statement of it."""
    channels = gaussian(rng, n_users, n_antennas, is_complex=is_complex)
    eye, priorities = np.eye(n_antennas), np.ones(n_users)
    statement = Statement(np.stack([outer(channels)] * 2), priorities)
    if name in ("subband", "everything"):
        channels = gaussian(rng, 2, n_users, n_antennas, is_complex=is_complex)
        statement.demands = outer(channels)
    if name == "subband":
        statement.priorities = rng.integers(1, 3, n_users)
        return mb.SubbandProblem(channels, priorities=statement.priorities), statement
    if name == "covariance":
        paths = gaussian(rng, 2, n_users, n_antennas, is_complex=is_complex)
        covariances = outer(paths[0]) + 0.3 * outer(paths[1])
        statement.demands = np.stack([covariances] * 2)
        return mb.CovarianceProblem(covariances, n_slots=2), statement
    if name == "admission":
        statement.priorities = 0 * priorities
        statement.rules = [(-np.outer(row, [1, 1]), -1) for row in np.eye(n_users)]
        statement.rules.append((np.ones((n_users, 2)), n_users - 2))
        return mb.AdmissionProblem(channels, n_served=n_users - 2, n_slots=2), statement

    # The limits sit just above a good balanced point, so that they are feasible and tend to bind.
    most = -(-n_users // 2)
    kind = mb.SubbandProblem if name == "everything" else mb.TwoSlotProblem
    point = mb.Solver().solve(kind(channels, max_users_per_slot=most), seed=0).beamformers
    options = {}
    if name in ("antenna", "everything"):
        options["antenna_limit"] = 1.05 * np.abs(point).max() ** 2
        statement.slot_caps += [(np.diag(row), options["antenna_limit"]) for row in eye]
    if name in ("slot_power", "everything"):
        options["slot_power_limit"] = 1.05 * (np.abs(point) ** 2).sum(axis=1).max()
        statement.slot_caps.append((eye, options["slot_power_limit"]))
    if name in ("interference", "everything"):
        protected = gaussian(rng, 1, n_antennas, is_complex=is_complex)
        limit = (1.05 if name == "everything" else 0.6) * np.abs(
            point @ protected[0].conj()
        ).max() ** 2
        options |= {"protected_channels": protected, "interference_limit": limit}
        statement.slot_caps.append((outer(protected[0]), limit))
    if name in ("users_per_slot", "everything"):
        options["max_users_per_slot"] = most
        statement.rules += [(-np.outer(priorities, row), -most) for row in np.eye(2)]
    if name in ("slot_costs", "everything"):
        options["slot_costs"] = [1.0, 1.3]
        statement.costs = np.stack([eye, 1.3 * eye])
    return kind(channels, **options), statement


def random_mix(rng):
    """A small formulation with any mix of ranks, costs, caps and rules, at any scale."""
    m, n, q = (int(rng.integers(1, top)) for top in (9, 6, 4))
    is_complex, unit = bool(rng.integers(2)), 10.0 ** rng.integers(-8, 6)
    shape = (rng.choice([1, q]), m, n, rng.choice([1, 1, 2]))
    demands = gaussian(rng, *shape, is_complex=is_complex) * 10 ** rng.uniform(-1, 0, (m, 1, 1))
    formulation = mb.Formulation(
        demands=demands * unit, n_slots=q, priorities=rng.integers(rng.integers(2), q + 1, m)
    )

    def some(count):
        return rng.permutation(count)[: rng.integers(1, count + 1)]

    def flip():
        return bool(rng.integers(2))

    if flip():
        root = gaussian(rng, q, n, n, is_complex=is_complex)
        matrices = root @ root.conj().swapaxes(1, 2) + 0.1 * np.eye(n)
        formulation = formulation.with_costs(matrices if flip() else rng.uniform(0.2, 5, q))
    for _ in range(rng.integers(3)):
        what = (
            {"antennas": some(n)} if flip() else {"vectors": gaussian(rng, rng.integers(1, 3), n)}
        )
        formulation = formulation.with_cap(
            10 ** rng.uniform(-0.5, 2.5) / unit**2,
            slots=some(q) if flip() else None,
            per_slot=flip(),
            separately=flip(),
            **what,
        )
    for _ in range(rng.integers(3)):
        users = some(m)
        formulation = formulation.with_rule(
            users=users,
            slots=some(q) if flip() else None,
            weights=rng.choice([-1, 0.5, 1, 2], len(users)) if rng.random() < 0.3 else 1,
            per_slot=flip(),
            per_user=rng.random() < 0.2,
            **({"at_most": rng.integers(1, m + 2)} if flip() else {"at_least": rng.integers(3)}),
        )
    return formulation


def planted_antenna_limit(rng, n_users=20, n_antennas=8, polished=False):
    """Two slots, with the antenna limit 5% above the largest antenna power of a feasible point."""
    channels = gaussian(rng, n_users, n_antennas)
    if polished:
        beams = mb.Solver().solve(mb.TwoSlotProblem(channels), seed=rng).beamformers
    else:  # equal antenna powers leave the least room
        beams = np.exp(2j * np.pi * rng.random((2, n_antennas)))
        channels /= np.abs(channels.conj() @ beams.T).max(axis=1, keepdims=True)
    return mb.TwoSlotProblem(channels, antenna_limit=1.05 * np.abs(beams).max() ** 2)
