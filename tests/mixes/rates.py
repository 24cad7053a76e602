"""Hold the objectives on the rates to the plain model, on the random mixes of all options.

Each mix is solved for two objectives under one budget. Either's beams are a planted point for the
other, beside the mix's own point and random beams.
"""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import mbqcqp as mb
import mbqcqp.io
from tests.mixes.model import usage
from tests.oracles import gaussian

# The share of a planted point's value that a result must reach.
DECENT = 0.97
N_RANDOM = 8


class RootRates(mb.RateUtility):
    def utility(self, rates):
        return np.sqrt(rates + 0.1).sum()

    def gradient(self, rates):
        return 0.5 / np.sqrt(rates + 0.1)


class Splitting:
    """With a drawing of networks, most layered problems become those of rate splitting."""

    def layered(self):
        build, channels, groups = super().layered(), self.raw[0, :, 0, 0], self.model.streams
        if not self.sometimes("splitting", 0.7):
            return build
        return lambda **rest: mb.RateSplittingProblem(channels, groups, self.q, **rest)

    def error_options(self):
        if "splitting" not in self.words:
            super().error_options()


def demand_sinrs(model, beams):
    """(M, Q, K), in the worst case, which Dinkelbach's method finds."""

    def gain(demand, beams, signs):
        heard = np.einsum("ga,ab,gb->g", beams.conj(), demand, beams).real.clip(0) * signs
        return heard.clip(min=0).sum() / (1 - heard.clip(max=0).sum())

    gains = np.zeros(model.demands.shape[:3])
    for at in np.ndindex(gains.shape):
        own, signs = beams[at[0]], model.signs[at[1:]]
        gains[at] = gain(model.demands[at], own, signs)
        for _ in range(0 if model.radii is None else 40):
            if (last := gains[at]) < 1e-14:
                break
            raised = replace(model, table=np.where(model.signs > 0, 1, model.signs * last))
            gains[at] = min(last, gain(raised.worst_demand(*at, own), own, signs))
            if gains[at] > last * (1 - 1e-10):
                break
    decodes_own = model.signs.argmax(axis=2) == model.streams[:, None]
    targets = np.where(decodes_own, model.targets[:, None], -model.signs.min(axis=2))
    return (gains * targets).swapaxes(0, 1), decodes_own


@dataclass
class Task:
    """What both objectives of a mix share, in the model's units."""

    mix: object
    budget: float  # infinite if it is left out
    keeps: bool

    @property
    def splits(self):
        return "splitting" in self.mix.words

    def rates(self, beams, schedule, shares=None):
        """Each group's rate and the faults. Without shares, a common rate is split evenly."""
        model = self.mix.model
        sinrs, decodes_own = demand_sinrs(model, beams)
        bits = np.where(schedule[..., None], np.log2(1 + sinrs), np.inf)
        own = np.where(decodes_own[:, None], bits, np.inf).min(axis=2)
        worst = np.array([own[model.streams == g].min(axis=0) for g in np.unique(model.streams)])
        is_sent, faults = worst < np.inf, model.faults(beams, schedule)
        if self.splits or not self.keeps:
            faults = [fault for fault in faults if fault != "a demand"]
        common = bits[..., -1].min(axis=0) if self.splits else np.zeros(len(beams))
        common = np.where(schedule.any(axis=0), common, 0)
        shares = is_sent * common / is_sent.sum(axis=0).clip(1) if shares is None else shares.T
        if (shares < 0).any() or ((shares * is_sent).sum(axis=0) > common + 1e-7).any():
            faults.append("the common rate")
        asked = np.log2(1 + model.targets)[:, None]
        if self.keeps and (own + shares[model.streams] < asked - 1e-6).any():
            faults.append("a target's rate")
        if model.cost(beams) > self.budget * (1 + 3e-9):
            faults.append("the budget")
        return np.where(is_sent, worst + shares, 0).mean(axis=1), faults

    def planted(self, rng):
        """The mix's point, as it is and at the most power, and random beams at the most power."""
        model, (beams, schedule) = self.mix.model, self.mix.point
        yield beams, schedule
        for number in range(N_RANDOM + 1):
            sizes = rng.random((*model.shape[:2], 1)) ** 3
            noise = gaussian(rng, *model.shape, is_complex=model.is_complex)
            drawn = beams if not number else sizes * (beams if model.phase_only else noise)
            on = np.ones(len(model.switches), bool)
            while not model.fits(on):
                on[rng.integers(len(on))] = False
            drawn = drawn * model.usable(on)
            limits = [(model.costs, self.budget), *model.limits]
            load = max(usage(matrices, drawn) / most for matrices, most in limits if most > 0)
            if load > 0:
                yield drawn / np.sqrt(load), schedule


def objectives(rng, task):
    """Pairs of an objective and its value of the rates and beams, in the model's units."""
    model, square = task.mix.model, task.mix.unit**2
    count = model.streams.max() + 1
    weights = rng.choice([0, 0.3, 1, 1, 4], count) if rng.random() < 0.5 else np.ones(count)
    weights[rng.integers(count)] = 1
    counted, circuit = weights > 0, 10 ** rng.uniform(-1, 2)
    plain = {"power_budget": task.budget / square} if task.budget < np.inf else {}
    plain["keep_targets"] = task.keeps
    both = plain | {"weights": weights}

    def efficiency(rates, beams):
        return square * (weights @ rates) / (np.sum(np.abs(beams) ** 2) / len(beams) + circuit)

    every = [
        (mb.SumRate(**both), lambda rates, _: weights @ rates),
        (mb.MaxMinRate(**both), lambda rates, _: (rates[counted] / weights[counted]).min()),
        (mb.ProportionalFairness(**both), lambda r, _: weights[counted] @ np.log(r[counted])),
        (mb.EnergyEfficiency(**both, circuit_power=circuit / square), efficiency),
        (RootRates(**plain), lambda rates, _: np.sqrt(rates + 0.1).sum()),
    ]
    return [every[number] for number in rng.permutation(len(every))[:2]]


def _as_ratio(objective, value):
    """Sums of logarithms are compared as geometric means."""
    is_logarithmic = isinstance(objective, mb.ProportionalFairness)
    return np.exp(value / objective.weights.sum()) if is_logarithmic else value


def _in_use(result, objective, formulation):
    """The result must verify, print, agree with `evaluate`, and come back from a file."""
    if not (result.verify() and "Upper bound" in str(result)):
        yield "the result does not verify"
    judged = mb.evaluate(
        formulation, result.beamformers, assignment=result.assignment, objective=objective
    )
    if not (judged.feasible and np.isclose(judged.value, result.value, 1e-6, 1e-9)):
        yield f"evaluate finds {judged.value:.6g} and {judged.violations}"
    with tempfile.TemporaryDirectory() as folder:
        mb.io.save_result(result, path := Path(folder) / "result.npz")
        loaded = mb.io.load_result(path)
    if not (np.isclose(loaded.value, result.value, 1e-9, 0) and loaded.verify()):
        yield "the stored result differs"


def _held(task, objective, worth, outcome, points):
    with np.errstate(divide="ignore"):
        best = _as_ratio(objective, max([worth(*point) for point in points], default=-np.inf))
    needs_everyone = isinstance(objective, mb.ProportionalFairness | mb.MaxMinRate)
    is_possible = best > 0 if needs_everyone else best >= 0
    if isinstance(outcome, mb.SolverError):
        if is_possible:
            yield f"{type(outcome).__name__}, though {best:.6g} is feasible: {str(outcome)[:45]}"
        return
    beams = outcome.beamformers.reshape(task.mix.model.shape) * task.mix.unit
    rates, broken = task.rates(beams, outcome.assignment, outcome.common_shares)
    if broken:
        yield f"INFEASIBLE result, which breaks {broken}"
    if not np.allclose(rates, outcome.rates, 1e-6, 1e-7):
        yield f"the rates are {rates}, not {outcome.rates}"
    elif not np.isclose(worth(outcome.rates, beams), outcome.value, 1e-9, 1e-12):
        yield "the value is not that of the rates"
    value, bound = (_as_ratio(objective, one) for one in (outcome.value, outcome.upper_bound))
    if bound < best * (1 - 1e-7):
        yield f"FALSE bound {bound:.6g}, as {best:.6g} is feasible"
    if value < DECENT * best - 1e-9:
        yield f"value {value:.6g} where {best:.6g} is feasible ({value / best:.3f})"
    yield from _in_use(outcome, objective, task.mix.formulation)


def rate_faults(mix, seed):
    """What is wrong with the objectives on the rates for this mix, as sentences."""
    rng, (beams, _) = np.random.default_rng([seed, 1]), mix.point
    budget = (mix.model.cost(beams) or 1) * 10 ** rng.choice([0.01, 0.5, 1, 2.5])
    if any(f"{name}_limit" in mix.words for name in ("antenna", "slot_power", "cell_power")):
        budget = rng.choice([budget, np.inf])
    task = Task(mix, budget, keeps=bool(rng.random() < 0.3))
    pairs, outcomes, points = objectives(rng, task), [], []
    candidates = [(*point, None) for point in task.planted(rng)]
    for objective, _ in pairs:
        try:
            outcomes.append(found := mb.solve(mix.formulation, objective=objective, seed=seed))
        except (mb.InfeasibleError, mb.NoSolutionFoundError) as error:
            outcomes.append(error)
            continue
        beams = found.beamformers.reshape(mix.model.shape) * mix.unit
        candidates.append((beams, found.assignment, found.common_shares))
    for candidate in candidates:
        rates, broken = task.rates(*candidate)
        points += [] if broken else [(rates, candidate[0])]
    for (objective, worth), outcome in zip(pairs, outcomes):
        name = type(objective).__name__ + " with targets" * task.keeps
        yield from (f"{name}: {fault}" for fault in _held(task, objective, worth, outcome, points))
