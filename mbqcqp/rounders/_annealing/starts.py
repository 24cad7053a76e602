"""Where the annealing starts."""

import functools

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import abs2, smallest, standard_normal
from mbqcqp._support.validation import Array

# A soft start finds the deepest basin of a large problem; sharper ones keep small problems'
# starts from all falling into one.
_SOFT, _SHARP = np.array([0.45]), np.array([0.45, 1.0, 2.2, 5.0])
_FEW_USERS = 60
# The choice of whom to admit sets in earlier still.
_SOFTER = np.array([0.1, 0.15])
# From a soft start, slots that would have paid fall out of use if they are dear, or if caps limit
# every beam.
_MIXED = np.array([0.7, 1.5])
# One start in this many leaves some slots empty, which the annealing seldom does by itself.
# Fewer slots mostly win where there are no more users than dimensions.
_FEWER_SLOTS_INTERVAL, _ROOMY_INTERVAL = 4, 3
# Noise on a draw, as a share of its size: a relaxed X of low rank would give one start only.
_DRAW_NOISE = 0.3


def first_sharpness(scaled: Scaled, n_starts: int) -> Array:
    if len(scaled.needs) <= _FEW_USERS:
        choices = _SHARP
    elif scaled.decisions.n_optional:
        choices = _SOFTER
    else:
        has_no_null = scaled.frames.cap_directions.shape[1] >= scaled.dimension
        is_limited = has_no_null and scaled.caps.peak is None
        choices = _MIXED if is_limited or np.ptp(scaled.amplitudes) else _SOFT
    return choices[np.arange(n_starts) * len(choices) // n_starts]


def jittered(beams: Array, share: float, rng: np.random.Generator) -> Array:
    """Beams (S, Q, G, n) with noise in proportion to each stream's size."""
    powers = abs2(beams).sum(axis=(1, 3), keepdims=True) * (
        share**2 / (beams.shape[1] * beams.shape[3])
    )
    return beams + np.sqrt(powers) * standard_normal(rng, beams.shape, beams.dtype.kind == "c")


def draws(
    scaled: Scaled, factors: Array, count: int, rng: np.random.Generator, used: Array | None = None
) -> Array:
    """Gaussian beams (count, Q, G, n) from the factors of the relaxed X, in the slots ``used``."""
    shape = (scaled.n_slots, scaled.n_streams, factors.shape[3], count)
    if used is None:
        noise = standard_normal(rng, shape, scaled.is_complex)
    else:
        noise = np.zeros(shape, scaled.directions.dtype)
        noise[used] = standard_normal(rng, (used.sum(), *shape[1:]), scaled.is_complex)
    return (factors @ noise).transpose(3, 0, 1, 2)


def noisy_draws(scaled: Scaled, factors: Array, count: int, rng: np.random.Generator) -> Array:
    return jittered(draws(scaled, factors, count, rng), _DRAW_NOISE, rng)


@functools.lru_cache(maxsize=32)
def _slot_counts(fewest: int, most: int, n_starts: int, n_streams: int) -> Array:
    """How many slots each stream of each start may use."""
    return np.geomspace(fewest, most, n_starts).round().repeat(n_streams)


def fresh_beams(scaled: Scaled, factors: Array, count: int, rng: np.random.Generator) -> Array:
    """Noisy draws, some of which leave slots empty: mostly those with the least relaxed power."""
    beams, (n_slots, n_streams, _) = noisy_draws(scaled, factors, count, rng), scaled.beam_shape
    fewest = max(1, scaled.decisions.top_priority)
    if fewest < n_slots:
        is_roomy = len(scaled.decisions) <= scaled.dimension
        interval = _ROOMY_INTERVAL if is_roomy else _FEWER_SLOTS_INTERVAL
        thinned = beams[1 :: 2 if n_streams > 1 else interval]
        counts = _slot_counts(fewest, n_slots - 1, len(thinned), n_streams)
        weights = abs2(factors).sum(axis=(2, 3)).T * (
            1 + rng.random((len(thinned), n_streams, n_slots))
        )
        used = smallest(-weights.reshape(-1, n_slots), counts)
        thinned *= used.reshape(weights.shape).swapaxes(1, 2)[..., None]
    return beams
