"""Beam patterns on a uniform linear array."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MultipleLocator

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import as_positive, as_positive_number
from mbqcqp.formulation._rates import streams_each
from mbqcqp.link import in_watts, oriented
from mbqcqp.plotting._axes import axes_or_new, beams_of, group_name, group_word, whole_ticks
from mbqcqp.problems._outline import n_cells
from mbqcqp.result.outcome import Reported

# Nulls go down without end; this much below the peak shows the side lobes.
_RANGE_DB = 40
# Matplotlib's colour cycle has ten colours.
_MOST_IN_LEGEND = 10
_DASHES = ("-", "--", ":", "-.")
# Quarter degrees, and more for the narrow lobes of a long array, as far as a picture can show.
_LEAST_ANGLES, _MOST_ANGLES, _ANGLES_A_WAVELENGTH = 721, 20_001, 32


def plot_beam_patterns(result: Reported, *, spacing: float = 0.5, ax: Axes | None = None) -> Axes:
    """The power that each slot sends in each direction, if the antennas form a linear array.

    At the angle t from broadside it is what a user would receive whose row of the channels is
    ``exp(2j * pi * spacing * arange(N) * sin(t))``, in the problem's convention. Empty slots are
    left out. With groups, each beam has a curve in its group's colour, dashed by its slot. Each
    cell is an array of its own, so a beam has a curve for each cell that sends it. The streams of
    one user add up to one curve.

    Parameters
    ----------
    result : Result, MarginResult, RateResult or Evaluation
        The beams to draw.
    spacing : float
        The distance between neighbouring antennas, in wavelengths.
    ax : matplotlib.axes.Axes, optional
        Where to draw. They may be polar.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> from mbqcqp.plotting import plot_beam_patterns
    >>> result = mb.Solver().solve(mb.MultiSlotProblem([[1, 1j]], n_slots=1), seed=0)
    >>> angles, decibels = plot_beam_patterns(result).lines[0].get_data()
    >>> float(angles[decibels.argmax()])
    30.0
    """
    readings = beams_of(result)
    spacing = float(as_positive("spacing", as_positive_number("spacing", spacing)))
    ax = axes_or_new(ax)
    formulation, cells = readings.formulation, n_cells(readings.formulation)
    sizes = streams_each(formulation), cells, formulation.n_antennas // cells
    beams = readings.beams.reshape(formulation.n_slots, -1, *sizes).swapaxes(2, 3)
    (n_slots, n_groups, *_, n_antennas), link = beams.shape, formulation.link
    count = np.clip(_ANGLES_A_WAVELENGTH * spacing * n_antennas, _LEAST_ANGLES, _MOST_ANGLES)
    degrees = np.linspace(-90, 90, int(count))
    step = np.exp(2j * np.pi * spacing * np.sin(np.radians(degrees)))
    step = oriented(link, step).conj()

    used = abs2(beams).sum(axis=(3, 4)) > 0
    powers = abs2(np.polynomial.polynomial.polyval(step, beams[used].T)).sum(axis=0)
    peak = powers.max(initial=0) or 1.0
    offset = 30 if in_watts(readings.formulation.link) else 0
    top = 10 * np.log10(peak) + offset
    decibels = 10 * np.log10(np.maximum(powers / peak, 10 ** (-_RANGE_DB / 10))) + top

    polar = ax.name == "polar"
    angles = np.radians(degrees) if polar else degrees
    by_group = readings.formulation.streams is not None
    name, n_colours = (group_word(formulation), n_groups) if by_group else ("Slot", n_slots)
    scale = ScalarMappable(Normalize(0, max(n_colours - 1, 1)), "viridis")
    crowded = used.sum() > _MOST_IN_LEGEND or (by_group and n_groups > _MOST_IN_LEGEND)
    for (slot, group, cell), pattern in zip(np.argwhere(used), decibels):
        style: dict[str, Any] = {"label": f"Slot {slot}"}
        if by_group:
            where = f", slot {slot}" * (n_slots > 1) + f", cell {cell}" * (cells > 1)
            style = {
                "label": group_name(readings, group) + where,
                "color": f"C{group}",
                "linestyle": _DASHES[(slot * cells + cell) % len(_DASHES)],
            }
        if crowded:
            style["color"] = scale.cmap(scale.norm(group if by_group else slot))
        ax.plot(angles, pattern, linewidth=1.2, **style)
    if crowded:
        whole_ticks(ax.figure.colorbar(scale, ax=ax, label=name).ax.yaxis)
    elif used.any():
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    label = f"Power in that direction ({'dBm' if offset else 'dB'})"
    ax.set(xlim=angles[[0, -1]], ylim=(top - _RANGE_DB, top + 2), title="Beam patterns")
    if polar:
        ax.set(theta_zero_location="N", theta_direction=-1, xlabel=label)
        ax.yaxis.set_major_locator(MultipleLocator(10))
    else:
        ax.set(xticks=range(-90, 91, 30), xlabel="Angle from broadside (degrees)", ylabel=label)
    ax.grid(True, alpha=0.3)
    return ax
