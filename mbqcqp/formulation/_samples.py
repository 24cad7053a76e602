"""Channels that stand for a ball of errors, and the relaxed problems that bounds are proved on."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from mbqcqp._support.linalg import EPSILON, abs2
from mbqcqp._support.validation import Array
from mbqcqp.formulation.formulation import Formulation

# A sample whose price is below this share of its demand's highest no longer binds.
_LEAST_PRICE = 1e-4


class Samples(NamedTuple):
    """Sample s is demand ``demands[s]`` with the error ``errors[s]``, (N, R), in every slot."""

    demands: Array
    errors: Array

    @classmethod
    def nominal(cls, formulation: Formulation) -> "Samples":
        """Each demand once, without an error."""
        errors = np.zeros_like(formulation.demands[0])
        return cls(np.arange(len(errors)), errors)

    @classmethod
    def weakest(cls, formulation: Formulation) -> "Samples":
        """Each demand once, with the error that shortens its channel the most."""
        assert formulation.error_radii is not None
        channels = formulation.demands[0]
        norms = np.sqrt(abs2(channels).sum(axis=(1, 2)))
        shares = formulation.error_radii / np.where(norms > 0, norms, np.inf)
        return drawn_inside(
            formulation, cls(np.arange(len(norms)), -shares[:, None, None] * channels)
        )

    def as_fields(self) -> dict[str, Any]:
        return {"sample_demands": self.demands, "sample_errors": self.errors}


NO_SAMPLES = Samples(np.zeros(0, np.int64), np.zeros(0))


def samples_of(holder: Any) -> Samples:
    """The samples of a certificate, a proof or a relaxed solution."""
    return Samples(holder.sample_demands, holder.sample_errors)


def _largest_errors(formulation: Formulation, margin: float) -> Array:
    """The radii, less what rounding may add when an error is put on its channel."""
    assert formulation.error_radii is not None
    norms = np.sqrt(abs2(formulation.demands).sum(axis=(2, 3))).max(axis=0)
    share = margin * EPSILON * (formulation.demands[0, 0].size + 4)
    return np.maximum(formulation.error_radii * (1 - share) - 2 * margin * EPSILON * norms, 0)


def drawn_inside(formulation: Formulation, samples: Samples) -> Samples:
    """The samples, with any error at the edge of its ball shortened to pass `lie_in_balls`."""
    lengths = np.sqrt(abs2(samples.errors).sum(axis=(1, 2)))
    most = _largest_errors(formulation, 4)[samples.demands]
    shares = np.divide(most, lengths, out=np.ones(len(most)), where=lengths > most)
    return samples._replace(errors=samples.errors * shares[:, None, None])


def lie_in_balls(formulation: Formulation, samples: Samples) -> bool:
    """Whether every demand has a sample, and every sample is a channel that must be served."""
    demands, errors = samples
    n_demands, *shape = formulation.demands.shape[1:]
    if (
        demands.ndim != 1
        or demands.dtype.kind not in "iu"
        or errors.shape != (len(demands), *shape)
        or errors.dtype not in (float, formulation.demands.dtype)
        or not np.array_equal(np.unique(demands), np.arange(n_demands))
    ):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        lengths = np.sqrt(abs2(errors).sum(axis=(1, 2)))
    return bool((lengths <= _largest_errors(formulation, 1)[demands]).all())


def renewed(samples: Samples, prices: Array, added: Samples) -> Samples:
    """The samples whose price, (S,), counts beside their demand's highest, and some more."""
    highest = np.zeros(samples.demands.max() + 1)
    np.maximum.at(highest, samples.demands, prices)
    kept = prices >= _LEAST_PRICE * highest[samples.demands]
    return Samples(*(np.concatenate([old[kept], new]) for old, new in zip(samples, added)))


def sampled(formulation: Formulation, samples: Samples) -> Formulation:
    """The problem in which the samples, and no other channels, must be served."""
    chosen, layout = samples.demands, formulation.stream_layout
    # A pair that cannot be scheduled stays so.
    heard = layout.heard(formulation.demands, formulation.n_slots)[chosen].T
    heard = heard[:1] if (heard == heard[0]).all() else heard
    table = formulation.interference
    return attrs.evolve(
        formulation,
        demands=(formulation.demands[:, chosen] + samples.errors) * heard[..., None, None],
        owners=formulation.decisions.owners[chosen],
        demand_streams=None if formulation.streams is None else layout.of_demands[chosen],
        interference=table[chosen] if table is not None and table.ndim == 2 else table,
        error_radii=None,
        source=None,
    )


def on_samples(formulation: Formulation, samples: Samples) -> Formulation:
    """As `sampled`, for any problem. Without samples, each demand stands for its own ball."""
    if formulation.error_radii is None:
        return formulation
    return sampled(formulation, samples if samples.demands.size else Samples.nominal(formulation))


def with_all_on(formulation: Formulation) -> Formulation:
    """The problem without its switches, whose optimum is no higher.

    Equal amplitudes hold only among the antennas that are on, so they go too.
    """
    if formulation.switches is None:
        return formulation
    return attrs.evolve(formulation, switches=None, phase_only=False, phase_bits=None)
