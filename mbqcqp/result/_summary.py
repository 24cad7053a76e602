"""A result in words, as rows of a label and a text."""

import html
import math
from collections.abc import Iterable, Mapping

import numpy as np

from mbqcqp._support.validation import Array, list_some
from mbqcqp.certificate import Certificate
from mbqcqp.control import Status
from mbqcqp.formulation._measures import fixed_cost
from mbqcqp.formulation._rates import common_rates
from mbqcqp.formulation._traits import count
from mbqcqp.link import in_watts
from mbqcqp.problems._outline import has_common_stream, n_cells, outline
from mbqcqp.result._as_chosen import bound_as_chosen, least_power
from mbqcqp.result._formula import demand_formula, rate_formula
from mbqcqp.result._readings import (
    Readings,
    decibels,
    has_cost_weights,
    is_weighted,
    is_wideband,
    ratio_name,
)

Row = tuple[str, str]

# As many users as fit on about one line, and as many groups as on a screen.
_USERS_SHOWN = _GROUPS_SHOWN = 16
# A smaller gap speaks for itself.
LEAST_SAVING = 1e-2


def line(label: str, text: str) -> str:
    return f"{label:<13}{text}"


def as_text(rows: Iterable[Row]) -> str:
    return "\n".join(line(*row) for row in rows)


def as_html(rows: Iterable[Row]) -> str:
    # Notebooks would otherwise align cells to the right, and typeset text between dollar signs.
    left = 'style="text-align: left"'
    cells = "".join(
        f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
        for label, text in rows
    )
    return f'<table class="tex2jax_ignore mathjax_ignore">{cells}</table>'


def two_places(level: float) -> str:
    return f"{round(level, 2) + 0.0:.2f}"  # adding zero turns -0.0 into 0.0


def name_skipped(skipped: Array) -> str:
    users = list_some(skipped, _USERS_SHOWN)
    return f"user{'s' * (len(skipped) > 1)} {users}, with a zero or missing channel"


def problem_rows(readings: Readings, *, has_targets: bool = True) -> list[Row]:
    skipped = readings.skipped_users
    return [
        *([("Skipped", name_skipped(skipped))] if len(skipped) else []),
        ("Problem", outline(readings.formulation)),
        ("Served when", demand_formula(readings.formulation))
        if has_targets
        else ("Rate", rate_formula(readings.formulation)),
    ]


def max_min_row(margin: float, upper_bound: float, of: str = "targets") -> Row:
    reached, bound = (two_places(10 * math.log10(value)) for value in (margin, upper_bound))
    short = f"; within these limits the {of} given are missed" if reached.startswith("-") else ""
    limit = f"at most {bound} dB, proved" if upper_bound < math.inf else "no limit on it was proved"
    return (
        "Max-min",
        f"common margin {reached} dB{' on the floors' * (of == 'floors')}, and {limit}{short}",
    )


def list_rates(rates: Array) -> str:
    return f"{list_some((f'{rate:.4g}' for rate in rates), _GROUPS_SHOWN)} bit/s/Hz"


def with_unit(power: float, readings: Readings) -> str:
    if not in_watts(readings.formulation.link) or power == 0:
        return f"{power:.7g}"
    return f"{power:.7g} W ({10 * math.log10(power) + 30:.2f} dBm)"


def in_objective_units(value: float, readings: Readings) -> str:
    if is_weighted(readings.formulation):
        return f"{value:.7g} on the cost"
    return with_unit(value, readings)


def power_rows(readings: Readings) -> list[Row]:
    formulation, power = readings.formulation, with_unit(readings.slot_powers.sum(), readings)
    if not is_weighted(formulation):
        return [("Power", power)]
    cost, rows = formulation.cost(readings.beamformers), [("Power", f"{power}, radiated")]
    how = ["the power is weighted by the costs"] * has_cost_weights(formulation)
    if formulation.switches is not None and formulation.switches.costs.any():
        on = formulation.switches.on(readings.beams) & (formulation.switches.costs > 0)
        fixed = with_unit(fixed_cost(formulation, readings.beams), readings)
        sizes = formulation.switches.antennas[formulation.switches.costs > 0].sum(axis=1)
        cells = n_cells(formulation)
        noun = "cell" if cells > 1 and (sizes * cells == formulation.n_antennas).all() else "switch"
        used = "".join(count(int(on.sum()), noun)) or "nothing"
        each = ", counted slot by slot" * (formulation.n_slots > 1)
        rows.append(("Fixed costs", f"{fixed}, for {used} in use{each}"))
        how.append("the fixed costs are added to the power")
    return [*rows, ("Cost", f"{cost:.7g}, the objective, in which {' and '.join(how)}")]


def gap_in_percent(ratio: float) -> str:
    return "infinite" if ratio == math.inf else f"at most {100 * (ratio - 1):.3f} %"


def gap_text(ratio: float) -> str:
    return f"{gap_in_percent(ratio)} ({10 * math.log10(ratio):.3f} dB)"


def _bound_rows(readings: Readings, certificate: Certificate) -> list[Row]:
    quality = f"relaxation solved to {certificate.accuracy:.0e}"
    if not certificate.converged:
        quality = "the relaxation stopped early, so a full solve may prove more"
    if readings.formulation.decoding is not None:
        quality = "no scheme, linear or not, carries these rates with less"
    elif certificate.lower_bound > getattr(certificate, "relaxation_bound", math.inf):
        quality = "by a tree of cases"
    elif readings.formulation.switches is not None:
        fixed = with_unit(certificate.fixed_cost_bound, readings)
        quality += ", with every antenna on"
        quality += f", plus fixed costs of at least {fixed}" * (certificate.fixed_cost_bound > 0)
        quality += "" if hasattr(certificate, "tree") else "; ExactSolver can prove more"
    bound, ratio = in_objective_units(certificate.lower_bound, readings), certificate.ratio
    rows = [
        ("Lower bound", f"{bound}, proved; {quality}"),
        ("Gap", gap_text(ratio)),
    ]
    if (saving := 1 - 1 / ratio) >= LEAST_SAVING:
        objective = "cost" if is_weighted(readings.formulation) else "power"
        share = f"{100 * saving:.1f} % of the {objective}"
        rows.append(("", f"The best possible beams save at most {share}, and perhaps nothing."))
        chosen = bound_as_chosen(readings, least_power)
        if chosen is not None and chosen[1] > certificate.lower_bound:
            kept, least = chosen[0], min(chosen[1], certificate.power)
            bound, gap = in_objective_units(least, readings), gap_text(certificate.power / least)
            rows.append(("As chosen", f"for {kept} only, the bound is {bound} and the gap {gap}"))
    return rows


def _span(levels: Array) -> str:
    if not (levels := levels[levels > -np.inf]).size:
        return "no signal"
    return f"{two_places(levels.min())} to {two_places(levels.max())} dB"


def _other_stream(readings: Readings, stream: int) -> str:
    """What becomes of a stream that is no user's own."""
    formulation = readings.formulation
    if formulation.decoding is not None:
        rates = common_rates(formulation, readings.beams, readings.assignment)
        return f"it carries {rates.mean():.4g} bit/s/Hz"
    (demands,) = (formulation.stream_layout.of_demands == stream).nonzero()
    owners = formulation.decisions.owners
    served = readings.assignment[owners[demands]]
    if not served.any():
        return "nobody decodes it"
    users = list_some(
        readings.users[np.unique(owners[demands[served.any(axis=1)]])], _USERS_SHOWN // 2
    )
    margins = decibels(readings.demand_gains[demands][served])
    return f"margin {_span(margins)}; decoded by users {users}"


def _user_rows(readings: Readings, sinrs: Array, unit: str) -> list[Row]:
    """For users that have several streams each."""
    n_slots, n_users, rows = len(sinrs), len(readings.assignment), []
    powers = readings.beam_powers.reshape(n_slots, n_users, -1).sum(axis=(0, 2))
    by_user = sinrs.reshape(n_slots, n_users, -1).swapaxes(0, 1)
    for user, power, own in zip(readings.users[:_GROUPS_SHOWN], powers, by_user):
        streams = "".join(count(int(np.count_nonzero(own)), "stream")) + " in all slots" * (
            n_slots > 1
        )
        text = f"power {power:.4g}{unit}; {streams}; SINR {_span(decibels(own))}"
        rows.append((f"User {user}", text if own.any() else "no streams"))
    return rows + [("", f"and {n_users - _GROUPS_SHOWN} more")] * (n_users > _GROUPS_SHOWN)


def _group_rows(readings: Readings, unit: str) -> list[Row]:
    if (sinrs := readings.combined[1]) is not None:
        return _user_rows(readings, sinrs, unit)
    formulation, served, rows = readings.formulation, readings.assignment, []
    if formulation.streams is None:
        return []
    snr, powers = readings.snr_db, readings.beam_powers.sum(axis=0)
    for group, power in enumerate(powers[:_GROUPS_SHOWN]):
        members, name = formulation.streams == group, f"Group {group}"
        pairs = served & members[:, None]
        text = f"power {power:.4g}{unit}; no user is served"
        if group > formulation.streams.max() or (
            not members.any() and group in formulation.stream_layout.of_demands
        ):
            name = "Common" if has_common_stream(formulation) else f"Stream {group}"
            text = f"power {power:.4g}{unit}; {_other_stream(readings, group)}"
        if pairs.any():
            slots = np.flatnonzero(pairs.any(axis=0))
            text = (
                f"power {power:.4g}{unit} in slot{'s' * (len(slots) > 1)} {list_some(slots)}; "
                f"{ratio_name(formulation)} {_span(snr[pairs])}; "
                f"users {list_some(readings.users[members], _USERS_SHOWN // 2)}"
            )
        rows.append((name, text))
    if len(rest := powers[_GROUPS_SHOWN:]):
        rows.append(("", f"and {len(rest)} more, with a power of {rest.sum():.4g}{unit}"))
    return rows


def _cell_rows(readings: Readings, unit: str) -> list[Row]:
    if n_cells(readings.formulation) == 1:
        return []
    powers = readings.cell_powers.sum(axis=0)
    levels = (f"{power:.4g}{unit}" if power else "off" for power in powers)
    return [("Cells", f"power {list_some(levels, _USERS_SHOWN // 2)}")]


def schedule_rows(readings: Readings, *, has_targets: bool = True) -> list[Row]:
    unit, rows = " W" if in_watts(readings.formulation.link) else "", []
    assignment, numbers = readings.assignment, readings.users
    for slot, (served, power) in enumerate(zip(assignment.T, readings.slot_powers)):
        users = f"users {list_some(numbers[served], _USERS_SHOWN)}" if served.any() else "no users"
        # A floor can ask for power in a slot that serves nobody.
        text = f"power {power:.4g}{unit}; {users}" if served.any() or power else "empty"
        if readings.formulation.switches is not None and power:
            antennas = np.flatnonzero(readings.active_antennas[slot])
            text += f"; antennas {list_some(antennas, _USERS_SHOWN)}"
        rows.append((f"Slot {slot}", text))
    rows += _group_rows(readings, unit) + _cell_rows(readings, unit)
    is_served = assignment.any(axis=1)
    if not is_served.all():
        rows.append(("Not served", f"users {list_some(numbers[~is_served], _USERS_SHOWN)}"))
    if is_served.any() and (has_targets or readings.formulation.decoding is None):
        snr, margin = _span(readings.snr_db[assignment]), _span(readings.margin_db[is_served])
        worst = " on each user's worst subcarrier" * is_wideband(readings.formulation)
        worst += " in the worst case" * (readings.formulation.error_radii is not None)
        rows.append(
            (ratio_name(readings.formulation), snr + worst + f"; margin {margin}" * has_targets)
        )
    return rows


def result_rows(
    readings: Readings, certificate: Certificate, status: Status, timings: Mapping[str, float]
) -> list[Row]:
    times = ", ".join(f"{stage} {seconds:.3f} s" for stage, seconds in timings.items())
    is_plain = status is Status.FINISHED and 1 - 1 / certificate.ratio < LEAST_SAVING
    return [
        *problem_rows(readings),
        *power_rows(readings),
        *_bound_rows(readings, certificate),
        *schedule_rows(readings),
        ("Stopped", "the search finished" if is_plain else status.message),
        *([("Time", times)] if times else []),
    ]


def budgeted_rows(
    readings: Readings,
    headline: list[Row],
    budget: float,
    status: Status,
    *,
    has_targets: bool = True,
) -> list[Row]:
    """The summary under an objective that is maximised, whose own rows are the headline."""
    # The usual words for these two are about the power and its bound.
    ended = status in (Status.OPTIMAL, Status.FINISHED)
    return [
        *problem_rows(readings, has_targets=has_targets),
        *headline,
        ("Budget", in_objective_units(budget, readings)),
        *power_rows(readings),
        *schedule_rows(readings, has_targets=has_targets),
        ("Stopped", "the search finished" if ended else status.message),
    ]
