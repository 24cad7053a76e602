"""What given beams miss and by how much, in the terms of the problem's options."""

from collections.abc import Iterator

import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import out_of_reach, usable_entries
from mbqcqp.formulation._origins import by_up_to, counted, name_broken
from mbqcqp.formulation._phases import on_phase_grid
from mbqcqp.formulation._rates import short_of_rate
from mbqcqp.objectives import Objective
from mbqcqp.problems._outline import constraint_kinds, has_common_stream, has_whole_groups, n_cells
from mbqcqp.result._readings import Readings, decibels, own_demands, ratio_name


def find_violations(readings: Readings, objective: Objective, tolerance: float) -> tuple[str, ...]:
    """One clause for each kind of requirement that is missed by more than the tolerance."""
    formulation, beams = objective._required(readings.formulation), readings.beams
    return (
        *(_targets(readings, tolerance) if objective._keeps_targets else _reach(readings)),
        *_budget(formulation.cost(beams), getattr(objective, "power_budget", None), tolerance),
        *_limits(formulation, beams, tolerance),
        *_phases(formulation, beams, tolerance),
        *_antennas(formulation, beams),
        *_schedule(readings),
    )


def _budget(cost: float, budget: float | None, tolerance: float) -> Iterator[str]:
    if budget is not None and not cost <= budget * (1 + tolerance):
        yield f"power_budget is exceeded{by_up_to(np.array([cost / budget - 1]))}"


def _reach(readings: Readings) -> Iterator[str]:
    if (stray := out_of_reach(readings.formulation, readings.assignment)).any():
        yield f"no beam can reach {counted('user', readings.users[stray])} in a scheduled slot"


def _targets(readings: Readings, tolerance: float) -> Iterator[str]:
    formulation, gains = readings.formulation, readings.target_gains
    owners, target = formulation.decisions.owners, f"{ratio_name(formulation)} target"
    missed = readings.assignment[owners] & ~(gains >= 1 - tolerance)
    if formulation.decoding is not None:
        missed = short_of_rate(formulation, readings.beams, readings.assignment, tolerance)
    is_own = np.zeros((len(owners), 1), dtype=bool)
    is_own[own_demands(formulation)] = True
    other = "the common" if has_common_stream(formulation) else "another"
    worst_case = " in the worst case" * (formulation.error_radii is not None)
    for name, pairs in (
        (f"the {target}", missed & is_own),
        (f"{other} stream's {target}", missed & ~is_own),
    ):
        if pairs.any():
            demands, slots = pairs.nonzero()
            shortfall = -float(decibels(gains[pairs].min()))
            amount = f"by {'up to ' * (len(slots) > 1)}{shortfall:.3g} dB"
            if shortfall == np.inf:
                amount = "with no signal at all" + " for some" * bool(gains[pairs].any())
            yield (
                f"{name} is missed{worst_case} for "
                f"{counted('user', readings.users[owners[demands]])} in {counted('slot', slots)}, "
                f"{amount}"
            )


def _limits(formulation: Formulation, beams: Array, tolerance: float) -> Iterator[str]:
    caps = formulation.caps
    broken = caps.broken(beams, tolerance)
    if not broken.any():
        return
    excesses, kinds = caps.excesses(beams), constraint_kinds(formulation)
    has_option = np.zeros(len(caps), dtype=bool)
    for origin in caps.origins:
        has_option[origin.rows] = True
    yield from name_broken(caps.origins, broken & has_option, excesses, "", "")
    # The others are numbered among those of their kind, in the order in which they were added.
    for kind in dict.fromkeys(kinds[broken & ~has_option].tolist()):
        rows = (kinds == kind) & ~has_option
        verb = "exceeded" if kind.endswith("limit") else "missed"
        yield from name_broken((), broken[rows], excesses[rows], kind, verb)


def nearest_phase_only(formulation: Formulation, beams: Array) -> tuple[Array, Array]:
    """The nearest phase-only beams, and each entry's distance as a share of their amplitude."""
    used = usable_entries(formulation, beams)
    nearest = on_phase_grid(beams, formulation.phase_bits, used)
    distances, sizes = np.abs(beams - nearest), np.abs(nearest)
    return nearest, np.divide(distances, sizes, out=np.zeros(beams.shape), where=sizes > 0)


def _phases(formulation: Formulation, beams: Array, tolerance: float) -> Iterator[str]:
    if not formulation.phase_only:
        return
    shares = nearest_phase_only(formulation, beams)[1]
    if (is_off := shares > tolerance).any():
        bits = formulation.phase_bits
        option, grid = ("phase_bits", f" and {bits}-bit phases") if bits else ("phase_only", "")
        yield (
            f"{option} is not met in {counted('slot', is_off.nonzero()[0])}: entries differ from "
            f"one amplitude{grid}{by_up_to(shares[is_off])}"
        )


def _antennas(formulation: Formulation, beams: Array) -> Iterator[str]:
    masks, switches = formulation.stream_antennas, formulation.switches
    if masks is not None and (strays := np.where(masks, 0, beams)).any():
        places = np.asarray(strays.any(axis=2))
        share = (abs2(strays).sum(axis=2)[places] / abs2(beams).sum(axis=2)[places]).max()
        yield (
            f"up to {100 * share:.3g} % of a beam's power lies outside its own "
            f"{'cells' if n_cells(formulation) > 1 else 'antennas'}, where it must be zero, for "
            f"{counted('group', places.nonzero()[1])}"
        )
    if switches is not None:
        on = switches.on(beams)
        for limit, is_over in enumerate(switches.excesses(on).T > 0):
            if is_over.any():
                yield (
                    f"{switches.option_of(limit)} is exceeded in "
                    f"{counted('slot', np.flatnonzero(is_over))}, with "
                    f"{(on @ switches.weights[limit]).max():g} on where "
                    f"{switches.limits[limit]:g} may be; only an exact zero counts as off"
                )


def _schedule(readings: Readings) -> Iterator[str]:
    formulation, schedule = readings.formulation, readings.assignment
    rules, bundles = formulation.rules, formulation.bundles
    if (short := schedule.sum(axis=1) < formulation.priorities).any():
        yield f"too few slots are given to {counted('user', readings.users[short])}"
    given = formulation.assignment
    if given is not None and (moved := (schedule != given).any(axis=1)).any():
        users = counted("user", readings.users[moved])
        yield f"the slots of {users} differ from the problem's assignment"
    if (broken := rules.broken(schedule)).any():
        shortfalls = rules.bounds - rules.matrix @ schedule.ravel()
        shares = shortfalls / np.where(rules.bounds, np.abs(rules.bounds), np.inf)
        yield from name_broken(rules.origins, broken, shares, "rule", "broken")
    if bundles is not None:
        apart = (schedule != schedule[formulation.decisions.leaders[bundles]]).any(axis=1)
        if apart.any():
            users = counted("user", readings.users[apart])
            if has_whole_groups(formulation):
                yield f"whole_groups is not met: the slots of {users} differ from their group's"
            else:
                yield f"the slots of {users} differ from their bundle's"
