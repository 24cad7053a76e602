"""A result as text and as JSON."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mbqcqp.evaluation import Evaluation
from mbqcqp.fairness import MarginResult
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import fixed_cost
from mbqcqp.formulation._streams import MULTI_STREAM
from mbqcqp.io import ReachableUsers
from mbqcqp.link import in_watts
from mbqcqp.objectives import LeastPower
from mbqcqp.problems._outline import has_common_stream, n_cells, user_groups
from mbqcqp.result._readings import Readings, has_fixed_costs, is_weighted, ratio_name
from mbqcqp.result._summary import two_places
from mbqcqp.result.outcome import Outcome


def numbered(result: Outcome, reachable: ReachableUsers | None) -> Outcome:
    """The result, knowing which users of the channel file it lacks."""
    return result if reachable is None else reachable.numbered(result)


def table(rows: Iterable[Sequence[str]]) -> str:
    """Align all columns to the right but the last, which is free text."""
    cells = list(rows)
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join(
        "  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in cells
    )


def user_table(readings: Readings) -> str:
    groups = user_groups(readings.formulation)
    slots = [
        ", ".join(map(str, np.flatnonzero(row))) or "not served" for row in readings.assignment
    ]
    columns = {
        **({} if groups is None else {"Group": map(str, groups)}),
        f"{ratio_name(readings.formulation)} (dB)": map(two_places, readings.user_snr_db),
        "Margin (dB)": map(two_places, readings.margin_db),
        "Slots": iter(slots),
    }
    rows = dict.fromkeys(readings.skipped_users, (*"-" * (len(columns) - 1), "skipped"))
    rows.update(zip(readings.users, zip(*columns.values())))
    return table([("User", *columns), *((str(user), *rows[user]) for user in sorted(rows))])


def objective(formulation: Formulation) -> tuple[str, str]:
    """The name and the unit of what is minimised."""
    if is_weighted(formulation):
        return "Cost", ""
    return "Power", "W" if in_watts(formulation.link) else ""


def sizes(formulation: Formulation) -> dict[str, Any]:
    found: dict[str, Any] = {
        "n_users": formulation.n_users,
        "n_antennas": formulation.n_antennas,
        "n_slots": formulation.n_slots,
        "field": "complex" if formulation.is_complex else "real",
    }
    if user_groups(formulation) is not None:
        found["n_groups"] = formulation.n_streams - has_common_stream(formulation)
    if n_cells(formulation) > 1:
        found["n_cells"] = n_cells(formulation)
    if formulation.phase_only:
        found |= {"phase_only": True, "phase_bits": formulation.phase_bits}
    return found


def _own_figures(result: Outcome | Evaluation) -> dict[str, Any]:
    """Those of the objective."""
    found = {"value": result.value, "bound": result.bound, "ratio": result.ratio}
    if isinstance(result, Evaluation):
        if isinstance(result.objective, LeastPower):
            return found | {"lower_bound": result.lower_bound}
        return found | {"upper_bound": result.upper_bound, "rates": result.rates}
    if isinstance(result, MarginResult) and result.of != "targets":
        return found | result._figures() | {"common_margin_of": result.of}
    return found | result._figures()


def figures(result: Outcome | Evaluation, readings: Readings) -> dict[str, Any]:
    """What follows from the problem, the beams and the proof alone."""
    formulation = readings.formulation
    found = {**sizes(formulation), "power": formulation.cost(readings.beamformers)}
    found |= {name: np.asarray(value).tolist() for name, value in _own_figures(result).items()}
    if formulation.decoding == MULTI_STREAM and "rates" in found:
        found["rates"] = readings.spread(np.array(found["rates"]), np.nan).tolist()
    found["gap_db"] = 10 * math.log10(found["ratio"])
    found["power_watts"] = float(readings.slot_powers.sum()) if in_watts(formulation.link) else None
    found["power_dbm"] = readings.power_dbm
    if has_fixed_costs(formulation):
        found["radiated_power"] = float(readings.slot_powers.sum())
        found["fixed_costs"] = fixed_cost(formulation, readings.beams)
    if len(readings.skipped_users):
        found["skipped_users"] = readings.skipped_users.tolist()
    return found


def arrays(readings: Readings, *, skips: bool) -> dict[str, Any]:
    """The beams and what follows from them. Each user of the channel file has an entry."""
    formulation, beams = readings.formulation, readings.beamformers
    found = {
        "convention": "hHw" if formulation.link is None else formulation.link.convention,
        "slot_powers": readings.slot_powers.tolist(),
        "snr_db": readings.spread(readings.user_snr_db, np.nan).tolist(),
        "margin_db": readings.spread(readings.margin_db, np.nan).tolist(),
        "assignment": readings.spread(readings.assignment.astype(int), 0).tolist(),
        "beamformers": {"real": beams.real.tolist(), "imag": beams.imag.tolist()},
    }
    if (groups := user_groups(formulation)) is not None:
        powers = readings.beam_powers.sum(axis=0).tolist()
        if has_common_stream(formulation):
            found["common_power"] = powers.pop()
        found["groups"] = readings.spread(groups.astype(object), np.nan).tolist()
        found["group_powers"] = powers
    combiners, sinrs = readings.combined
    if combiners is not None and sinrs is not None:
        found["combiners"] = {"real": combiners.real.tolist(), "imag": combiners.imag.tolist()}
        found["stream_sinrs"] = sinrs.tolist()
    if n_cells(formulation) > 1:
        found["cell_powers"] = readings.cell_powers.tolist()
    if formulation.switches is not None:
        found["active_antennas"] = readings.active_antennas.astype(int).tolist()
    if skips:
        found["skipped_users"] = readings.skipped_users.tolist()
    return found


def document(result: Outcome, *, skips: bool) -> dict[str, Any]:
    readings = result._readings
    return {
        **figures(result, readings),
        "status": result.status.value,
        **arrays(readings, skips=skips),
        "timings": dict(result.timings),
    }
