"""The best point of a tiny model, by enumeration of its schedules, switches and grid phases.

Continuous beams come from many starts of SciPy's SLSQP, and powers on a grid from a linear program.
The point is checked, so its cost is never below the optimum, and is nearly always equal to it.
"""

import functools
import itertools
import warnings

import numpy as np
from scipy.optimize import linprog, minimize

from tests.mixes.model import by_stream
from tests.oracles import gaussian

N_STARTS = 6
# Tied slots and grids try their cases from the least lower bound upwards, but only so many.
MOST_SCHEDULES, MOST_PROGRAMS, MOST_DIRECTIONS = 8, 25, 5000


def least_schedules(model):
    """The allowed schedules that hold no other, since serving more never costs less."""
    n_slots, n_users = model.demands.shape[:2]
    codes = np.arange(2 ** (n_users * n_slots))
    every = (codes[:, None] >> np.arange(n_users * n_slots) & 1).astype(bool)
    every = every.reshape(-1, n_users, n_slots)
    reachable = model.demands.any(axis=(3, 4)).all(axis=2).T
    kept = []
    for code in codes[model.allows(every) & (every <= reachable).all(axis=(1, 2))].tolist():
        if not any(code & other == other for other in kept):
            kept.append(code)
    return every[kept]


def _demand_forms(model, slots, served, beams=None):
    """With beams, (slots, G, N), the demands are those of their worst channels."""
    _, n_streams, n = model.shape
    forms = []
    for user, position in zip(*np.nonzero(served)):
        for k, demand in enumerate(model.demands[slots[position], user]):
            if beams is not None:
                demand = model.worst_demand(slots[position], user, k, beams[position])
            forms.append(np.zeros((len(slots), n_streams, n, n), complex))
            forms[-1][position] = model.signs[user, k, :, None, None] * demand
    return forms


def _constraints(model, slots, served):
    """Forms (rows, beams, N, N), their bounds from below, and which of the rows are equalities."""
    _, n_streams, n = model.shape
    rows = [(form, 1.0, False) for form in _demand_forms(model, slots, served)]
    for is_equality, listed in ((False, model.limits), (True, model.equalities)):
        for matrices, most in listed:
            if matrices[slots].any() and not np.delete(matrices, slots, axis=0).any():
                form = by_stream(matrices, n_streams)[slots]
                size = abs(most) or 1.0
                rows.append((-form / size, -most / size, is_equality))
    forms, bounds, equal = (np.array([row[k] for row in rows]) for k in range(3))
    return forms.reshape(len(rows), len(slots) * n_streams, n, n), bounds, equal.astype(bool)


def _on_grid(model, costs, forms, bounds, equal):
    n_beams, n = costs.shape[:2]
    levels = np.exp(2j * np.pi * np.arange(2**model.bits) / 2**model.bits) if model.bits else []
    levels = levels if model.is_complex else [1.0, -1.0]
    grid = np.array([(1, *rest) for rest in itertools.product(levels, repeat=n - 1)])
    if len(grid) ** n_beams <= MOST_DIRECTIONS:
        picks = np.array(list(itertools.product(range(len(grid)), repeat=n_beams)))
    else:
        picks = np.random.default_rng(0).integers(len(grid), size=(MOST_DIRECTIONS, n_beams))
    table = np.einsum("da,rjab,db->rjd", grid.conj(), np.vstack([costs[None], forms]), grid).real
    picked = table[:, np.arange(n_beams), picks].swapaxes(0, 1)
    prices, rows = picked[:, 0], picked[:, 1:]

    # Raise each power to what a row needs of it, if no other beam can help that row.
    alone = (rows > 0) & ((rows > 0).sum(axis=2, keepdims=True) == 1)
    powers = np.zeros(prices.shape)
    for _ in range(12):
        short = bounds - np.einsum("crj,cj->cr", np.minimum(rows, 0), powers)
        needed = np.where(alone, short[..., None] / np.where(alone, rows, 1), 0)
        powers = np.clip(needed.max(axis=1), 0, 1e12)
    hopeless = ((rows <= 0).all(axis=2) & (short > 1e-9)).any(axis=1)
    floors = np.where(hopeless, np.inf, (prices * powers).sum(axis=1))

    best = np.inf, None
    for case in np.argsort(floors)[:MOST_PROGRAMS]:
        if floors[case] >= min(best[0] * (1 - 1e-7), 1e9):
            break
        a = rows[case]
        found = linprog(prices[case], -a[~equal], -bounds[~equal], a[equal], bounds[equal])
        if found.status == 0 and found.fun < best[0]:
            best = found.fun, grid[picks[case]] * np.sqrt(np.maximum(found.x, 0))[:, None]
    return best


def _continuous(model, costs, forms, bounds, equal, worst_forms):
    n_beams, n = costs.shape[:2]
    basis = np.eye(n)
    if model.is_complex:
        basis = np.hstack([basis, 1j * basis])
    lifted = (basis.conj().T @ np.vstack([costs[None], forms]) @ basis).real
    if model.phase_only:  # the variables are then an amplitude and the phases

        def unpack(x):
            x = x.reshape(n_beams, n)
            cos, sin = (f(x * (np.arange(n) > 0)) for f in (np.cos, np.sin))
            slopes = np.concatenate([-sin[..., None] * np.eye(n), cos[..., None] * np.eye(n)], 1)
            slopes *= x[:, :1, None]
            slopes[..., 0] = np.hstack([cos, sin])
            return x[:, :1] * slopes[..., 0], slopes
    else:
        identity = np.eye(basis.shape[1])

        def unpack(x):
            return x.reshape(n_beams, -1), identity

    @functools.lru_cache(1)
    def evaluate(key):
        w, slopes = unpack(np.frombuffer(key))
        if model.radii is not None and np.isfinite(w).all():
            worst = worst_forms(w @ basis.T)
            lifted[1 : 1 + len(worst)] = (basis.conj().T @ worst @ basis).real
        products = np.einsum("rjab,jb->rja", lifted, w)
        gradients = 2 * (products[:, :, None] @ slopes).reshape(len(lifted), -1)
        return (products * w).sum(axis=(1, 2)), gradients

    constraints = [
        {
            "type": kind,
            "fun": lambda x, rows=rows: (evaluate(x.tobytes())[0][1:] - bounds)[rows],
            "jac": lambda x, rows=rows: evaluate(x.tobytes())[1][1:][rows],
        }
        for kind, rows in (("ineq", ~equal), ("eq", equal))
        if rows.any()
    ]
    rng, best = np.random.default_rng(0), (np.inf, None)
    size = n_beams * (n if model.phase_only else basis.shape[1])
    for start in range(N_STARTS):
        # SLSQP falls to zero from where interference prevails, so every other start is picked.
        cloud = 2 * gaussian(rng, 30 if start % 2 else 1, size, is_complex=False)
        x = minimize(
            lambda x: evaluate(x.tobytes())[0][0],
            max(cloud, key=lambda x: (evaluate(x.tobytes())[0][1:] - bounds).min()),
            jac=lambda x: evaluate(x.tobytes())[1][0].copy(),
            method="SLSQP",
            constraints=constraints,
            options={"maxiter": 50, "ftol": 1e-10},
        ).x
        values = evaluate(x.tobytes())[0]
        slack = values[1:] - bounds
        if values[0] < best[0] and (slack > -1e-8).all() and (slack[equal] < 1e-8).all():
            best = values[0], unpack(x)[0] @ basis.T
    return best


def best_beams(model, slots, served, on):
    """(cost, beams) for some slots, under the constraints that concern no other slot."""
    _, n_streams, n = model.shape
    forms, bounds, equal = _constraints(model, slots, served)
    if (bounds <= 0).all() and not bounds[equal].any():
        return 0.0, np.zeros((len(slots) * n_streams, n))
    usable = np.vstack([model.usable(states) for states in on])
    both = usable[:, None] & usable[..., None]
    costs = np.repeat(model.costs[slots], n_streams, axis=0) * both

    def worst_forms(beams):
        worst = _demand_forms(model, slots, served, (beams * usable).reshape(-1, n_streams, n))
        return np.reshape(worst, (-1, *both.shape)) * both

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if not model.phase_only or (model.is_complex and not model.bits):
            cost, beams = _continuous(model, costs, forms * both, bounds, equal, worst_forms)
        else:  # With errors, these beams fail the final check, and the reference knows no point.
            cost, beams = _on_grid(model, costs, forms * both, bounds, equal)
    fixed = np.sum(np.array(on) @ [price for _, price in model.switches])
    return cost + fixed, None if beams is None else beams * usable


def switch_states(model):
    """One slot's legal states. Without costs or equal amplitudes, only the fullest matter."""
    every = map(np.array, itertools.product([True, False], repeat=len(model.switches)))
    states = [on.astype(bool) for on in every if model.fits(on)]
    if model.phase_only or any(price for _, price in model.switches):
        return states
    return [on for on in states if sum((other >= on).all() for other in states) == 1]


def optimum(model):
    """The least cost found, or infinity."""
    n_slots = len(model.demands)
    is_tied = any(
        a.reshape(n_slots, -1).any(axis=1).sum() > 1 for a, _ in model.limits + model.equalities
    )

    @functools.cache
    def alone(slot, served):
        column = np.array(served)[:, None]
        found = [(*best_beams(model, [slot], column, [on]), on) for on in switch_states(model)]
        return min(found, key=lambda part: part[0])

    cases = []
    for schedule in least_schedules(model):
        parts = [alone(slot, tuple(schedule[:, slot])) for slot in range(n_slots)]
        costs, beams, on = zip(*parts)
        cases.append((sum(costs), schedule, beams, on))
    best = np.inf
    for floor, schedule, parts, on in sorted(cases, key=lambda case: case[0])[:MOST_SCHEDULES]:
        if floor >= best * (1 - 1e-6):
            break
        beams = np.array(parts)
        if is_tied and model.faults(beams, schedule, 1e-7):
            beams = best_beams(model, list(range(n_slots)), schedule, on)[1]
        if beams is not None and not model.faults(beams, schedule, 1e-7):
            best = min(best, model.cost(beams.reshape(model.shape)))
    return best
