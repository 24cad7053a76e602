"""Optima by plain enumeration, which shares no code with the search."""

import csv
import itertools
from pathlib import Path

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.certificate._trees.phase_model import build_model
from mbqcqp.exact import ExactSolver
from mbqcqp.exact._loop import Limits
from mbqcqp.exact._power import improve

DATA = Path(__file__).parents[1] / "data"


def _real_candidates(channels):
    """A real optimum is the least beam that puts some of the users at plus or minus one."""
    users = np.flatnonzero(channels.any(axis=1))
    beams = []
    for count in range(1, channels.shape[1] + 1):
        signs = np.array(list(itertools.product([1, -1], repeat=count)))
        for active in itertools.combinations(users, count):
            norms = np.linalg.norm(channels[list(active)], axis=1)
            beams.append((signs / norms) @ np.linalg.pinv(channels[list(active)].T / norms))
    return np.concatenate(beams)


def _complex_candidates():
    """A grid over every direction of two antennas, which comes within a per cent or two."""
    tilt, phase = np.meshgrid(np.linspace(0, np.pi / 2, 120), np.linspace(0, 2 * np.pi, 300))
    return np.stack([np.cos(tilt), np.sin(tilt) * np.exp(1j * phase)], axis=-1).reshape(-1, 2)


def _slot_powers(channels, cost):
    """The least cost of serving each set of users, indexed by its bit mask."""
    cost = cost if cost.ndim else cost * np.eye(channels.shape[1])
    values, vectors = np.linalg.eigh(cost)
    channels = channels @ (vectors / np.sqrt(values)).conj()
    beams = _complex_candidates() if np.iscomplexobj(channels) else _real_candidates(channels)
    beams = beams[beams.any(axis=1)]
    gains = np.abs(channels.conj() @ beams.T) ** 2 / (np.abs(beams) ** 2).sum(axis=1)
    weakest = [np.full(len(beams), np.inf)]
    for gain in gains:
        weakest += [np.minimum(others, gain) for others in weakest]
    with np.errstate(divide="ignore"):
        return 1 / np.array([gain.max() for gain in weakest])


def _enumerate(problem):
    """The least feasible power: exact if real, on a grid if complex."""
    formulation = problem if isinstance(problem, mb.Formulation) else problem.formulate()
    n_users, n_slots = formulation.n_users, formulation.n_slots
    flat = (np.arange(2 ** (n_users * n_slots))[:, None] >> np.arange(n_users * n_slots)) & 1
    schedules = flat.reshape(-1, n_users, n_slots)
    lawful = (schedules.sum(axis=2) >= formulation.priorities).all(axis=1)
    lawful &= (flat @ formulation.rules.matrix.T >= formulation.rules.bounds - 1e-12).all(axis=1)
    masks = schedules[lawful].swapaxes(1, 2) @ 2 ** np.arange(n_users)
    demands = np.broadcast_to(formulation.demands, (n_slots, *formulation.demands.shape[1:]))
    powers = sum(
        _slot_powers(demands[slot, ..., 0], formulation.costs[slot])[masks[:, slot]]
        for slot in range(n_slots)
    )
    return powers.min()


@pytest.fixture(scope="session")
def enumerate_optimum():
    return _enumerate


@pytest.fixture(scope="session")
def draw():
    def rayleigh(seed, shape, field="real"):
        parts = np.random.default_rng(seed).standard_normal((2, *shape))
        return parts[0] if field == "real" else parts[0] + 1j * parts[1]

    return rayleigh


@pytest.fixture(scope="session")
def solve_unaided():
    """Search from beams of four times the power and a bound of zero, so that the tree does all."""

    def solve(problem, **options):
        start = mb.Solver().solve(problem, seed=0)
        formulation = start.formulation
        nothing = mb.Certificate(
            lower_bound=0,
            power=4 * start.power,
            multipliers=np.zeros(start.assignment.shape),
            rule_multipliers=np.zeros(len(formulation.rules)),
        )
        poor = mb.Result(
            beamformers=2 * start.beamformers,
            assignment=start.assignment,
            certificate=nothing,
            formulation=formulation,
        )
        solver = ExactSolver(**options)
        control = mb.Control(time_limit=solver.time_limit)
        limits = Limits(solver.gap, solver.memory_limit)
        return improve(formulation, poor, build_model(formulation), limits, control)

    return solve


@pytest.fixture(scope="session")
def reference():
    """Each small reference case by name: the problem and its best known power."""
    with (DATA / "rayleigh.csv").open() as table, np.load(DATA / "rayleigh.npz") as arrays:
        return {
            row["name"]: (
                mb.MultiSlotProblem(arrays[f"{row['name']}_channels"], n_slots=int(row["slots"])),
                float(row["best_power"]),
            )
            for row in csv.DictReader(table)
            if row["name"].startswith("small")
        }
