"""Plots with one row a slot: the schedule and the power."""

from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.formulation._rates import streams_each
from mbqcqp.link import in_watts
from mbqcqp.plotting._axes import axes_or_new, beams_of, group_name, group_word, whole_ticks
from mbqcqp.problems._outline import has_common_stream, n_cells, user_groups
from mbqcqp.result._readings import ratio_name
from mbqcqp.result.outcome import Reported

# Up to this many rows and columns, cells have room for borders, ticks and numbers.
_ROOMY = 16
# Margins that are all zero would otherwise stretch rounding error over the whole colour scale.
_LEAST_RANGE_DB = 1.0
# Beams from elsewhere may give a user nothing, which has no value in dB.
_LEAST_GAIN = 1e-10
_BACKGROUND, _OFF = "0.93", "0.7"


def _draw_grid(ax: Axes, cells: Array, norm: Normalize, colours: str, label: str) -> None:
    n_slots, n_columns = cells.shape
    roomy = max(cells.shape) <= 2 * _ROOMY
    mesh = ax.pcolormesh(
        np.arange(n_columns + 1) - 0.5,
        np.arange(n_slots + 1) - 0.5,
        cells,
        norm=norm,
        cmap=colours,
        edgecolors="white" if roomy else "none",
        linewidth=0.5,
        rasterized=not roomy,
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(ylim=(n_slots - 0.5, -0.5), ylabel="Slot", facecolor=_BACKGROUND)
    for axis, count in ((ax.yaxis, n_slots), (ax.xaxis, n_columns)):
        if count <= _ROOMY:
            axis.set_ticks(range(count))
        else:
            whole_ticks(axis)


def plot_schedule(result: Reported, *, ax: Axes | None = None) -> Axes:
    """Who is served in which slot, coloured by how far the SNR lies above its target.

    A user that is not scheduled has a cross in its best slot. Where there is room, the margins
    are also written out, and each user's group stands under its number.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> from mbqcqp.plotting import plot_schedule
    >>> result = mb.Solver().solve(mb.TwoSlotProblem([[1, 0], [0, 1], [2, 1]]), seed=0)
    >>> plot_schedule(result).get_xlabel()
    'User'
    """
    readings = beams_of(result)
    ax = axes_or_new(ax)
    formulation = readings.formulation
    gains = np.maximum(formulation.decisions.worst_by_user(readings.target_gains), _LEAST_GAIN)
    # For a sum rate, a user may be scheduled and get no power.
    served = readings.assignment & ((gains > _LEAST_GAIN) | has_common_stream(formulation))
    margins = 10 * np.log10(np.where(served, gains, 1))
    least = min(round(margins.min(), 6), 0)  # a max-min margin may be negative
    norm = Normalize(least, max(margins.max(), least + _LEAST_RANGE_DB))
    worst = " in the worst case" * (formulation.error_radii is not None)
    label = f"{ratio_name(formulation)} margin{worst} (dB)"
    _draw_grid(ax, np.ma.array(margins, mask=~served).T, norm, "viridis", label)
    ax.set(xlabel="User", title="Schedule")
    roomy = max(served.shape) <= _ROOMY
    names: dict[float, str] = dict(enumerate(map(str, readings.users)))
    if roomy and (groups := user_groups(formulation)) is not None:
        names = {i: f"{names[i]}\n({group})" for i, group in enumerate(groups)}
        ax.set_xlabel("User (its group)")
    ax.xaxis.set_major_formatter(lambda position, _: names.get(position, ""))

    left_out = np.flatnonzero(~served.any(axis=1))
    best = gains[left_out].argmax(axis=1)
    if len(left_out):
        size = 30 if roomy else 10
        ax.scatter(left_out, best, size, "tab:red", marker="x", linewidths=1, label="not served")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0)
    if roomy:
        for user, slot in np.argwhere(served):
            margin = margins[user, slot]
            colour = "black" if sum(colormaps["viridis"](norm(margin))[:3]) > 1.35 else "white"
            text = f"{round(margin, 1) + 0.0:.1f}"
            ax.text(user, slot, text, color=colour, ha="center", va="center", size="small")
        for user, slot, margin in zip(left_out, best, readings.margin_db[left_out]):
            ax.annotate(
                f"{margin:.1f}",
                (user, slot),
                (0, -5),
                textcoords="offset points",
                color="tab:red",
                ha="center",
                va="top",
                size="x-small",
            )
    return ax


def plot_power(
    result: Reported,
    *,
    by: Literal["antenna", "group", "cell"] = "antenna",
    ax: Axes | None = None,
) -> Axes:
    """The power ``abs(w_q[n]) ** 2`` of each antenna in each slot, with the slots' sums.

    With groups, an antenna's power is summed over the slot's beams. ``by="group"`` shows the power
    of each group's beam instead, or of each user's streams, and ``by="cell"`` that of each cell.
    Antennas and cells that are switched off are grey.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> from mbqcqp.plotting import plot_power
    >>> result = mb.Solver().solve(mb.TwoSlotProblem([[1, 1j]]), seed=0)
    >>> plot_power(result).get_title()
    'Power, 0.5 in all'
    """
    readings = beams_of(result)
    formulation, cells = readings.formulation, n_cells(readings.formulation)
    if by not in ("antenna", "group", "cell"):
        raise ValueError(f"by must be 'antenna' or 'group', or with cells 'cell', got {by!r}.")
    ax = axes_or_new(ax)
    powers = readings.cell_powers if by == "cell" else abs2(readings.beams).sum(axis=1)
    if by == "group":
        powers = readings.beam_powers.reshape(len(powers), -1, streams_each(formulation)).sum(
            axis=2
        )
    word = group_word(formulation).lower() if by == "group" else by
    is_off = (powers == 0) & (by != "group" and formulation.switches is not None)
    unit = " W" if in_watts(readings.formulation.link) else ""
    label = f"Power of the {word}" + (" (W)" if unit else "")
    _draw_grid(
        ax, np.ma.array(powers, mask=is_off), Normalize(0, powers.max() or 1), "Blues", label
    )
    ax.set(xlabel=word.capitalize(), title=f"Power, {powers.sum():.4g}{unit} in all")
    if is_off.any():
        ax.set(xlabel=f"{by.capitalize()} (grey: off)", facecolor=_OFF)
    if by == "antenna" and 1 < cells <= _ROOMY:
        for border in np.arange(1, cells) * formulation.n_antennas // cells:
            ax.axvline(border - 0.5, color="black", linewidth=1)
    if by == "group" and len(groups := range(powers.shape[1])) <= _ROOMY:
        names = (group_name(readings, group) for group in groups)
        ax.set_xticks(groups, [name.removeprefix(f"{word.capitalize()} ") for name in names])
    if by != "antenna" and max(powers.shape) <= _ROOMY // 2:
        for (slot, group), power in np.ndenumerate(powers):
            colour = "white" if power > 0.6 * powers.max() else "black"
            text = "off" if is_off[slot, group] else f"{power:.3g}"
            ax.text(group, slot, text, color=colour, ha="center", va="center")
    if len(powers) <= _ROOMY:
        sums = [f"{slot} ({power:.3g}{unit})" for slot, power in enumerate(readings.slot_powers)]
        ax.set_yticks(range(len(powers)), sums)
        ax.set_ylabel("Slot (its power)")
    return ax
