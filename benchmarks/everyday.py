"""Random problems of everyday size over all models, options and objectives, to find cliffs.

Each has a planted feasible point: the targets and limits are drawn around regularised
zero-forcing beams on a round-robin schedule. Run ``python -m benchmarks.everyday``. It writes
docs/_generated/everyday.rst, and exits with 1 if a target is missed.
"""

import statistics
import sys
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import mbqcqp as mb
from benchmarks.instances import gaussian, plain
from benchmarks.measuring import race
from benchmarks.reporting import duration, machine, paragraph, table
from benchmarks.running import Part, Run, main

N_PROBLEMS, SLOW_FACTOR, MOST_SLOW, MOST_EMPTY = 300, 50, 0.02, 0.01
# A solve is cut off after so many seconds, and then counts as slow.
LONGEST = 30.0
MODELS = (
    *("one group", "groups", "unicast", "frames", "cells", "cell-free", "sub-bands", "wideband"),
    *("covariances", "admission", "layers", "rate splitting", "multi-user MIMO"),
)
OPTIONS = (None, None, None, "antenna limits", "protected receivers", "floors")
# The models whose targets are rates take none of these.
HARD_OPTIONS = ("channel errors", "antenna selection", "phase-only")
OBJECTIVES = {
    "least power": lambda budget: mb.LeastPower(),
    "max-min margin": mb.MaxMargin,
    "sum rate": mb.SumRate,
    "sum rate with targets": partial(mb.SumRate, keep_targets=True),
    "max-min rate": mb.MaxMinRate,
    "proportional fairness": mb.ProportionalFairness,
    "energy efficiency": lambda budget: mb.EnergyEfficiency(budget, circuit_power=budget / 10),
}
CHANCES = np.array([5, 3, 2, 1, 1, 1, 1]) / 14


class Drawn(NamedTuple):
    words: str
    problem: mb.Formulation
    objective: mb.Objective


class Drawing:
    def __init__(self, seed: int) -> None:
        rng = self.rng = np.random.default_rng([2026, 37, seed])
        self.model = model = MODELS[rng.integers(len(MODELS))]
        self.n, self.m = (int(2 ** rng.uniform(2, 6.02)) for _ in range(2))
        self.n_slots = int(
            rng.choice([2, 4, 8] if model in ("frames", "sub-bands") else [1, 1, 1, 2, 4, 8])
        )
        self.n_cells = int(rng.choice([2, 4, 8, 16])) if model.startswith("cell") else 1
        self.n = max(self.n // self.n_cells, 2) * self.n_cells
        is_unicast = model in ("unicast", "multi-user MIMO") or (
            model != "frames" and rng.random() < 0.4
        )
        if model == "multi-user MIMO":
            self.m = min(self.m, 16)
        if is_unicast:
            self.m = min(self.m, self.n * self.n_slots)
        n_groups = (
            self.m
            if is_unicast
            else int(rng.integers(2, max(min(self.m // 2, self.n // 2), 2) + 1))
        )
        self.groups = np.arange(self.m) % (1 if model == "one group" else n_groups)
        places = np.arange(self.m) // (1 if is_unicast else self.groups.max() + 1)
        self.schedule = places[:, None] % self.n_slots == np.arange(self.n_slots)
        self.has_rates = model in ("rate splitting", "multi-user MIMO")
        options = OPTIONS + HARD_OPTIONS * (not self.has_rates and model != "covariances")
        self.option = options[rng.integers(len(options))]
        self.losses = 10 ** -rng.uniform(0, rng.choice([0, 0.5, 1.5]), (self.m, 1))
        self.channels = gaussian(rng, self.m, self.n) * self.losses
        self.usable = np.ones((self.groups.max() + 1, self.n), dtype=bool)

    def nearby(self, count: int) -> np.ndarray:
        """So many channels for each user, (M, count, N), which are much like its own."""
        scatter = gaussian(self.rng, self.m, count, self.n) * self.losses[..., None]
        return self.channels[:, None] + 0.3 * scatter

    def maker(self) -> Any:
        """A function of the options that gives the problem."""
        model, h, groups, slots = self.model, self.channels, self.groups, self.n_slots
        if model.startswith("cell"):
            homes = np.arange(len(self.usable)) % self.n_cells
            is_home = (homes[:, None] == np.arange(self.n_cells)).repeat(
                self.n // self.n_cells, axis=1
            )
            h *= np.where(is_home[groups], 1, 0.2)
            self.usable, cells = (is_home, homes) if model == "cells" else (self.usable, None)
            by_cell = h.reshape(self.m, self.n_cells, -1)
            return partial(mb.MultiCellProblem, by_cell, groups, cells, n_slots=slots)
        if model == "covariances":
            rows = self.nearby(4)
            return partial(
                mb.CovarianceProblem, rows.swapaxes(1, 2) @ rows.conj() / 4, slots, groups=groups
            )
        if model == "admission":
            self.schedule &= np.arange(self.m)[:, None] < (n_served := -(-2 * self.m // 3))
            return partial(mb.AdmissionProblem, h, n_served, n_slots=slots, groups=groups)
        most = int(-(-np.bincount(groups).max() // slots))
        return {
            "one group": partial(mb.MultiSlotProblem, h, slots),
            "frames": partial(mb.MultiGroupProblem, h, groups, slots, max_users_per_group=most),
            "sub-bands": partial(
                mb.SubbandProblem, self.nearby(slots).swapaxes(0, 1), groups=groups
            ),
            "wideband": partial(mb.WidebandProblem, self.nearby(4), slots, groups=groups),
            "layers": partial(mb.LayeredProblem, h, groups, n_slots=slots),
            "rate splitting": partial(mb.RateSplittingProblem, h, groups, slots),
            "multi-user MIMO": partial(mb.MultiUserMimoProblem, self.nearby(2), n_slots=slots),
        }.get(model, partial(mb.MultiGroupProblem, h, groups, slots))

    def beams(self, options: dict[str, Any]) -> np.ndarray:
        """The planted beams (Q, G, N), within the options that it adds."""
        rng, h, usable = self.rng, self.channels, self.usable
        if self.option == "antenna selection":
            is_on = np.arange(self.n) % 4 != 3
            usable, options["max_active_antennas"] = usable & is_on, int(is_on.sum())
        beams = np.zeros((self.n_slots, *usable.shape), complex)
        for slot, group in np.ndindex(beams.shape[:2]):
            served, own = self.schedule[:, slot], usable[group]
            rows = h[np.ix_(served, own)]
            wanted = rows[self.groups[served] == group].sum(axis=0)
            beam = np.linalg.solve(
                rows.T @ rows.conj() + 0.1 * self.losses.min() ** 2 * np.eye(own.sum()), wanted
            )
            if self.option == "phase-only" and beam.any():
                beam = np.exp(1j * np.angle(beam))
            beams[slot, group, own] = beam / (np.linalg.norm(beam) or 1)
        if self.option == "phase-only":
            options["phase_only"] = True
        if self.option == "channel errors":
            options["error_radius"] = (
                rng.choice([0.02, 0.1]) * np.linalg.norm(h, axis=1) / self.n**0.5
            )
        return beams * 10 ** rng.uniform(0, 1) / self.losses.mean()

    def with_other_streams(self, beams: np.ndarray) -> np.ndarray:
        if self.model == "multi-user MIMO":
            return np.stack([beams, 0 * beams], axis=2).reshape(len(beams), -1, self.n)
        if self.model not in ("layers", "rate splitting"):
            return beams
        common = beams.sum(axis=1, keepdims=True) * (self.model == "layers")
        if self.option == "phase-only":
            common = np.exp(1j * np.angle(common)) * np.abs(common).mean(axis=2, keepdims=True)
        return np.hstack([beams, 2 * common])

    def drawn(self) -> Drawn:
        rng, make, options = self.rng, self.maker(), dict[str, Any]()
        beams, vectors = self.with_other_streams(self.beams(options)), gaussian(rng, 2, self.n)
        along = (np.abs(beams @ vectors.conj().T) ** 2).sum(axis=1)
        if self.option == "antenna limits":
            options["antenna_limit"] = 1.01 * (np.abs(beams) ** 2).sum(axis=1).max()
        if self.option == "protected receivers":
            options |= {
                "protected_channels": vectors,
                "interference_limit": 1.01 * along.max(axis=0),
            }
        if self.model == "layers":
            heard = np.abs(self.channels.conj() @ beams.swapaxes(1, 2)) ** 2
            sinrs = np.where(
                self.schedule.T, heard[..., -1] / (1 + heard[..., :-1].sum(axis=2)), np.inf
            )
            options["common_snr_db"] = 10 * np.log10(sinrs.min()) - 6
        reached = mb.evaluate(make(**options), beams, assignment=self.schedule).snr_db
        reached = np.where(self.schedule, reached, np.inf).min(axis=1)
        if reached.min() < -60:
            raise ArithmeticError("The planted beams miss a user.")
        link = mb.LinkBudget(snr_db=np.minimum(reached - rng.uniform(0.5, 3), 10))
        problem = make(**options, link=link).formulate()
        if self.option == "floors":
            problem = problem.with_floor(0.99 * along.sum(axis=0), vectors=vectors, separately=True)
        if not mb.evaluate(problem, beams, assignment=self.schedule).feasible:
            raise ArithmeticError("The planted point is not feasible.")
        names = list(OBJECTIVES)
        name = names[rng.choice(len(names), p=CHANCES)]
        name = "max-min rate" if self.has_rates and name == "max-min margin" else name
        sizes = f"{self.m} x {self.n}, G = {self.groups.max() + 1}, Q = {self.n_slots}"
        words = ", ".join(filter(None, [name, self.model, self.option, sizes]))
        return Drawn(words, problem, OBJECTIVES[name](1.01 * problem.cost(beams)))


def draw_problem(seed: int) -> Drawn:
    """Errors can cancel a planted signal, and such a draw gives way to another."""
    try:
        return Drawing(seed).drawn()
    except ArithmeticError:
        return draw_problem(seed + 10**6)


def attempt(drawn: Drawn) -> tuple[float, bool]:
    """The seconds without any compiling, and whether a verified answer was found."""
    solver = mb.Solver(time_limit=LONGEST)
    seen: list[mb.Progress] = []
    solve = partial(solver.solve, drawn.problem, objective=drawn.objective, seed=0)
    try:
        result = solve(callback=seen.append)
    except mb.NoSolutionFoundError:
        return seen[-1].elapsed if seen else 0.0, False
    if not result.verify():
        raise AssertionError(f"A result did not verify: {drawn.words}.")
    return sum(result.timings.values()), True


def cliffs(run: Run) -> str:
    """The median and the slowest solves, and those that find nothing."""
    unit = race({"": partial(mb.solve, plain(200, 64, 0), seed=0)})[""].seconds
    solves = []
    for seed in run.draws(N_PROBLEMS):
        drawn = draw_problem(seed)
        solves.append((*attempt(drawn), drawn.words))
        if solves[-1][0] > SLOW_FACTOR * unit or not solves[-1][1]:
            print(seed, *solves[-1], flush=True)
    times, is_found, _ = zip(*solves)
    n_slow, n_empty = sum(one > SLOW_FACTOR * unit for one in times), is_found.count(False)
    run.at_most("Share of slow solves", n_slow / len(solves), MOST_SLOW)
    run.at_most("Share that finds nothing", n_empty / len(solves), MOST_EMPTY)
    slowest = sorted(solves, reverse=True)[:5]
    rows = [(words, duration(seconds)) for seconds, _, words in slowest]
    rows += [(words, "nothing found") for _, found, words in solves if not found]
    return (
        paragraph(
            f"Of {len(solves)} problems the median takes {duration(statistics.median(times))}, and "
            f"nine in ten take under {duration(float(np.quantile(times, 0.9)))}. {n_slow} take "
            f"over {SLOW_FACTOR} times the {duration(unit)} of 200 users on 64 antennas in 4 "
            f"slots, and {n_empty} find nothing. Sizes are users by antennas."
        )
        + "\n"
        + table(["The slowest, and the failures", "Time"], rows)
        + machine("everyday")
    )


if __name__ == "__main__":
    sys.exit(main(__doc__, {"cliffs": Part(cliffs, "everyday")}))
