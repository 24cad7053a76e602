"""Hold the solvers to an independent reference on random mixes of all options.

For a long run, which lists the seeds that fail:  python -m tests.mixes.sweep FIRST COUNT [--rates]
"""

import argparse
import sys
import warnings

import numpy as np

import mbqcqp as mb
from tests.mixes.draw import Drawing
from tests.mixes.frames import FrameDrawing
from tests.mixes.networks import NetworkDrawing
from tests.mixes.rates import Splitting, rate_faults
from tests.mixes.reference import optimum

# How far above the optimum a result may be, and how exact the reference's own point is.
EXCESS, ACCURACY = 1.02, 1e-4
# One seed in so many also goes to the exact solver, another to max-min, and another to both.
SHARE = 4
# Seeds from this one on also draw cells, layers, switches and channel errors.
NETWORKS = 100_000
# Those from this one on also draw groups for every problem, frames and given schedules.
FRAMES = 200_000


def _least_power(solver, mix, best, seed):
    try:
        result = solver.solve(mix.formulation, seed=seed)
    except mb.InfeasibleError as error:
        if best < np.inf:
            yield f"FALSE infeasibility, as {best:.6g} is feasible"
        if not error.proof.verify(mix.formulation):
            yield "the proof of infeasibility does not verify"
        return
    except mb.NoSolutionFoundError as error:
        if best < np.inf and (mix.is_tiny or "ruled out" in str(error)):
            yield f"no solution, though {best:.6g} is feasible: {str(error)[:45]}"
        if error.lower_bound * mix.unit**2 > best * (1 + ACCURACY):
            yield f"FALSE bound with no solution, as {best:.6g} is feasible"
        return
    beams = result.beamformers.reshape(mix.model.shape) * mix.unit
    power, bound = mix.model.cost(beams), result.lower_bound * mix.unit**2
    if broken := mix.model.faults(beams, result.assignment):
        yield f"INFEASIBLE result, which breaks {broken}"
    if not np.isclose(power, result.power * mix.unit**2, rtol=1e-9, atol=0):
        yield "the power is not that of the beams"
    if not result.verify():
        yield "the result does not verify"
    if bound > best * (1 + ACCURACY):
        yield f"FALSE bound {bound:.6g}, as {best:.6g} is feasible"
    if mix.is_tiny and power > best * EXCESS + 1e-9:
        yield f"power {power:.6g} where {best:.6g} is feasible ({power / max(best, 1e-300):.3f})"


def _max_min(mix, seed, of, solver=None):
    """The budget is a little more than the reference needs for some margin."""
    raised = mix.model.at_margin if of == "targets" else mix.model.with_floors_at
    margin = 10 ** np.random.default_rng(seed).uniform(-0.6, 0.2)
    needed = optimum(raised(margin))
    if not 0 < needed < np.inf:
        return
    budget = needed * EXCESS
    try:
        fair = mb.maximize_margin(
            mix.formulation, power_budget=budget / mix.unit**2, solver=solver, seed=seed, of=of
        )
    except (mb.InfeasibleError, mb.NoSolutionFoundError) as error:
        yield f"{type(error).__name__}, though a margin of {margin:.6g} is feasible"
        return
    beams = fair.beamformers.reshape(mix.model.shape) * mix.unit
    if broken := raised(fair.margin).faults(beams, fair.assignment):
        yield f"INFEASIBLE result, which breaks {broken}"
    if mix.model.cost(beams) > budget * (1 + 3e-9):
        yield "INFEASIBLE result, which exceeds the budget"
    if not fair.verify():
        yield "the result does not verify"
    if fair.upper_bound < max(margin * (1 - ACCURACY), fair.margin * (1 - 1e-8)):
        yield f"FALSE bound {fair.upper_bound:.6g}, as {max(margin, fair.margin):.6g} is feasible"
    if fair.margin * EXCESS < margin:
        yield f"margin {fair.margin:.6g} where {margin:.6g} is feasible"


def drawn(seed, *extras):
    drawing = FrameDrawing if seed >= FRAMES else NetworkDrawing if seed >= NETWORKS else Drawing
    return type("Drawing", (*extras, drawing), {})(np.random.default_rng(seed)).mix()


def faults_of_rates(seed):
    """What is wrong on this seed's mix under the objectives on the rates."""
    mix = drawn(seed, Splitting)
    return _listed(seed, mix, {"rates": rate_faults(mix, seed)})


def faults(seed):
    """What is wrong on this seed's mix, as sentences."""
    mix = drawn(seed)
    best = min(mix.planted, optimum(mix.model)) if mix.is_tiny else mix.planted
    runs = {"Solver": _least_power(mb.Solver(), mix, best, seed)}
    if mix.is_tiny and seed % SHARE == 1:
        runs["ExactSolver"] = _least_power(mb.ExactSolver(gap=1e-3, time_limit=20), mix, best, seed)
    if mix.is_tiny and seed % SHARE == 2:
        runs["maximize_margin"] = _max_min(mix, seed, "targets")
    if mix.is_tiny and seed % SHARE == 3:
        exact = mb.ExactSolver(gap=1e-2, time_limit=20)
        runs["exact maximize_margin"] = _max_min(mix, seed, "targets", exact)
    if mix.is_tiny and mix.model.floors and seed >= NETWORKS and "signed" not in mix.words:
        runs["maximize_margin of floors"] = _max_min(mix, seed, "floors")
    return _listed(seed, mix, runs)


def _listed(seed, mix, runs):
    found = []
    for name, run in runs.items():
        try:
            found += [f"{name}: {fault}" for fault in run]
        except Exception as error:
            found.append(f"{name}: raised {error!r}")
    return [f"seed {seed}: {fault} | {mix.words}" for fault in found]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="the number of seeds")
    parser.add_argument("--rates", action="store_true", help="maximise objectives on the rates")
    arguments, failing = parser.parse_args(), []
    warnings.simplefilter("error")
    for seed in range(arguments.first, arguments.first + arguments.count):
        if found := (faults_of_rates if arguments.rates else faults)(seed):
            failing.append(seed)
            print(*found, sep="\n", flush=True)
    print(f"{arguments.count - len(failing)} of {arguments.count} hold. Failing seeds: {failing}")
    return bool(failing)


if __name__ == "__main__":
    sys.exit(main())
