"""How a user's function turns channels into a problem, as found by finite differences.

The gradient is known in the problem's demands and in its caps' vectors. The function may scale,
reorder, conjugate or mix the channels on the way there, so its Jacobian takes the gradient back.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbqcqp._support.contents import arrays_in
from mbqcqp._support.validation import Array
from mbqcqp.design._shifters import Paths, random_phases
from mbqcqp.formulation import Formulation

# Differences are exact for a linear function, so the step is long, which keeps rounding out.
_STEP = 1 / 16
# The share of a channel's size by which a fit may miss. It allows for single precision.
_FIT = 1e-4
_MOVING = ("demands", "caps.vectors")


def _reals(*arrays: Array) -> Array:
    return np.concatenate(arrays, axis=None, dtype=complex).view(float)


def _moving(formulation: Formulation) -> Array:
    return _reals(formulation.demands, formulation.caps.vectors)


def _sizes(formulation: Formulation) -> Array:
    """For each of the moving numbers, the largest entry of its demand or vector."""
    demands, vectors = abs(formulation.demands), abs(formulation.caps.vectors)
    by_demand = np.broadcast_to(demands.max(axis=(2, 3), keepdims=True), demands.shape)
    return np.append(by_demand, vectors.max(axis=1).repeat(vectors.shape[1])).repeat(2)


class Dependence(NamedTuple):
    """The demands, and then the caps' vectors, are ``offset + jacobian @ channels``.

    Each side is flat, with the real and the imaginary part of each number in turn.
    """

    jacobian: sparse.csr_array
    offset: Array

    @classmethod
    def through(
        cls, jacobian: sparse.csr_array, channels: Array, formulation: Formulation
    ) -> "Dependence":
        return cls(jacobian, _moving(formulation) - jacobian @ _reals(channels))

    def paths(self, channels: Array, template: Formulation) -> Paths:
        moving = (self.offset + self.jacobian @ _reals(channels)).view(complex)
        moving, split = moving if template.is_complex else moving.real, template.demands.size
        demands, vectors = moving[:split], moving[split:]
        return Paths(
            demands.reshape(template.demands.shape),
            vectors.reshape(template.caps.vectors.shape),
            template.costs,
        )

    def gives(self, channels: Array, formulation: Formulation, tolerance: float = _FIT) -> bool:
        """Whether these channels lead to the formulation's demands and vectors."""
        moving = _moving(formulation)
        if self.jacobian.shape != (len(moving), 2 * channels.size):
            return False
        missed = abs(self.offset + self.jacobian @ _reals(channels) - moving)
        return bool((missed <= tolerance * _sizes(formulation)).all())


def pulled_back(transposed: sparse.csr_array, demands: Array, cap_vectors: Array) -> Array:
    """The flat gradient in the channels, from the Jacobian's transpose and those in the paths."""
    return (transposed @ _reals(demands, cap_vectors)).view(complex)


def misfit(cause: str) -> ValueError:
    return ValueError(
        f"The power's gradient does not fit the problem that make_problem gives: {cause}. The "
        "channels may enter the demands, and the vectors of caps and floors, in any linear way: "
        "scaled, reordered, conjugated or mixed. Work out all else, such as groups, targets, radii "
        "and norms, outside make_problem, and pass channels, not matrices or covariances of them."
    )


NOT_LINEAR = "its demands or caps are not linear in the channels"


def check_same_form(template: Formulation, other: Formulation) -> None:
    """Refuse two problems that differ in more than the values of their demands and vectors."""
    first, second = arrays_in(template), arrays_in(other)
    for name in sorted({*first, *second}):
        if name not in first or name not in second or first[name].shape != second[name].shape:
            raise misfit(f"the shape of its {name} changes with the channels")
        if name not in _MOVING and not np.array_equal(first[name], second[name]):
            raise misfit(f"the channels change its {name}")


def _entry_by_entry(change: Callable[[Array], Array], steps: Array) -> sparse.csr_array:
    """The Jacobian from three differences, if each entry of the problem has one channel entry.

    The third steps each entry by a factor of its own, which shows where that entry ends up.
    """
    mixed, count = np.exp(1j), steps.size
    factors = (1 + np.arange(count).reshape(steps.shape) / count) * mixed
    by_real, by_imaginary, marked = (change(one * steps) for one in (1, 1j, factors))
    unmarked = mixed.real * by_real + mixed.imag * by_imaginary
    (rows,) = (abs(unmarked) > 1e-9 * abs(unmarked.view(complex)).repeat(2)).nonzero()
    entries = np.rint((marked[rows] / unmarked[rows] - 1) * count).clip(0, count - 1).astype(int)
    lengths = np.where(steps > 0, steps, np.inf).ravel()[entries]
    values = np.append(by_real[rows] / lengths, by_imaginary[rows] / lengths)
    places = np.tile(rows, 2), np.append(2 * entries, 2 * entries + 1)
    return sparse.csr_array((values, places), shape=(len(marked), 2 * count))


def _column_by_column(change: Callable[[Array], Array], steps: Array) -> sparse.csr_array:
    """The Jacobian of any linear function, from two differences for each channel entry."""
    columns = []
    for index, step in enumerate(steps.flat):
        only = np.arange(steps.size).reshape(steps.shape) == index
        columns += [sparse.csr_array([change(one * step * only) / (step or 1)]) for one in (1, 1j)]
    return sparse.csr_array(sparse.vstack(columns).T)


def find_dependence(
    formulate: Callable[[Array], Formulation], reach: Array
) -> tuple[Dependence, Formulation]:
    """The dependence and one of the problems, for channels whose entries have up to this size.

    It probes at full size, where no error radius can exceed a channel that could be served.
    """
    rng = np.random.default_rng(0)
    base = reach * random_phases(rng, reach.shape)
    at_base = _moving(template := formulate(base))

    def change(step: Array) -> Array:
        if (moved := _moving(formulate(base + step))).shape != at_base.shape:
            raise misfit("its size changes with the channels")
        return moved - at_base

    elsewhere = reach * random_phases(rng, reach.shape) * (1 + rng.random(reach.shape))
    check_same_form(template, other := formulate(elsewhere))
    for differences in (_entry_by_entry, _column_by_column):
        dependence = Dependence.through(differences(change, _STEP * reach), base, template)
        if dependence.gives(elsewhere, other):
            return dependence, template
        # One more difference spares a function that is not linear the many of the second way.
        bend = change(_STEP * (elsewhere - base)) - _STEP * (_moving(other) - at_base)
        if (abs(bend) > _FIT * _sizes(template)).any():
            break
    raise misfit(NOT_LINEAR)
