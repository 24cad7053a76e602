"""Where the annealing starts."""

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import abs2, smallest, standard_normal
from mbqcqp._support.validation import Array

# A soft start finds the deepest basin of a large problem; sharper ones keep small problems'
# starts from all falling into one.
_SOFT, _SHARP = np.array([0.45]), np.array([0.45, 2.0, 8.0, 25.0])
_FEW_USERS = 60
# The choice of whom to admit sets in earlier still.
_SOFTER = np.array([0.2, 0.3])
# From a soft start, dear slots fall out of use that would have paid.
_MIXED = np.array([0.45, 1.0])
# One start in this many leaves some slots empty, which the annealing seldom does by itself.
# Fewer slots mostly win where there are no more users than dimensions.
_FEWER_SLOTS_INTERVAL, _ROOMY_INTERVAL = 5, 3
# Noise on a draw, as a share of its size: a relaxed X of low rank would give one start only.
_DRAW_NOISE = 0.3


def first_sharpness(scaled: Scaled, n_starts: int) -> Array:
    if len(scaled.needs) <= _FEW_USERS:
        choices = _SHARP
    elif not scaled.decisions.priorities.all():
        choices = _SOFTER
    else:
        choices = _MIXED if np.ptp(scaled.amplitudes) else _SOFT
    return choices[np.arange(n_starts) * len(choices) // n_starts]


def jittered(beams: Array, share: float, rng: np.random.Generator) -> Array:
    """Beams (S, Q, G, n) with noise in proportion to each stream's size."""
    powers = np.einsum("sqgn->sg", abs2(beams)) * (share**2 / (beams.shape[1] * beams.shape[3]))
    return beams + np.sqrt(powers)[:, None, :, None] * standard_normal(
        rng, beams.shape, np.iscomplexobj(beams)
    )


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


def fresh_beams(scaled: Scaled, factors: Array, count: int, rng: np.random.Generator) -> Array:
    beams, n_slots = noisy_draws(scaled, factors, count, rng), scaled.n_slots
    fewest = max(1, int(scaled.decisions.priorities.max()))
    if fewest < n_slots:
        is_roomy = len(scaled.decisions) <= scaled.dimension
        interval = _ROOMY_INTERVAL if is_roomy else _FEWER_SLOTS_INTERVAL
        thinned = beams[1 :: 2 if scaled.n_streams > 1 else interval]
        counts = fewest * ((n_slots - 1) / fewest) ** (
            np.arange(len(thinned)) / max(len(thinned) - 1, 1)
        )
        weights = abs2(factors).sum(axis=(2, 3)).T * rng.uniform(
            0.5, 1, (len(thinned), scaled.n_streams, n_slots)
        )
        used = smallest(-weights.reshape(-1, n_slots), counts.round().repeat(scaled.n_streams))
        thinned *= used.reshape(weights.shape).swapaxes(1, 2)[..., None]
    return beams
