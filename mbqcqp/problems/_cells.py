"""The options of the problems whose antennas belong to several cells."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.validation import Array, as_positive, as_real, list_some, name_users, one_each
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._checks import as_labels
from mbqcqp.formulation._stating import unit_vectors
from mbqcqp.problems._naming import named


def as_cells(value: ArrayLike | None) -> Array | None:
    return None if value is None else as_real("cells", value)


def as_cell_power_limit(value: ArrayLike | None) -> Array | None:
    return None if value is None else as_positive("cell_power_limit", value, allow_infinite=True)


def cell_senders(cells: Array | None, n_groups: int, n_cells: int, group: str = "group") -> Array:
    """Which cells send each group's stream, (G, B). ``group`` is what messages call one."""
    shape = n_groups, n_cells
    if cells is None:
        return np.ones(shape, dtype=bool)
    if cells.shape == shape and np.isin(cells, (0, 1)).all() and (n_cells > 1 or cells.all()):
        if not cells.any(axis=1).all():
            raise ValueError(
                f"cells gives {group} {list_some(np.flatnonzero(~cells.any(axis=1)))} no cell. "
                "Each row of the mask needs at least one."
            )
        return cells != 0
    if cells.size != n_groups:
        raise ValueError(
            f"cells has shape {cells.shape}. Give the cell of each of the {n_groups} {group}s, "
            f"or a mask of shape ({group}s, cells) = {shape}."
        )
    labels = as_labels("cells", cells.ravel(), n_groups, group, allow_gaps=True)
    if labels.max() >= n_cells:
        raise ValueError(
            f"cells names cell {labels.max()}, but channels has {n_cells} cells, numbered from 0."
        )
    return labels[:, None] == np.arange(n_cells)


def check_heard(channels: Array, senders: Array) -> None:
    """Refuse users that hear none of the cells that may send to them.

    The channels have the shape (M, R, B, N), and the senders are a mask (M, B).
    """
    unheard = np.asarray(~(channels.any(axis=(1, 3)) & senders).any(axis=1))
    if unheard.any():
        raise ValueError(
            f"channels is zero for {name_users(unheard)} (counting from 0) in every cell that "
            "may send their stream. Change cells, or leave those users out."
        )


def with_cell_limits(formulation: Formulation, n_cells: int, limit: Array | None) -> Formulation:
    """A cap on each cell's power in each slot, if there is a limit."""
    if limit is None:
        return formulation
    limits = one_each("cell_power_limit", limit, n_cells, "cell")
    n_slots, antennas = formulation.n_slots, np.arange(formulation.n_antennas)
    slots = np.arange(n_slots)[:, None]
    rows = slots * n_cells + antennas // (len(antennas) // n_cells)
    units = unit_vectors("cell_power_limit", antennas, len(antennas))
    caps = formulation.caps.extended(
        units, np.ones(()), rows, slots, np.tile(limits, n_slots), n_slots, None
    )
    return named(
        "cell_power_limit", formulation, attrs.evolve(formulation, caps=caps), "cell", limits
    )
