"""Random channels."""

import math
from abc import ABC, abstractmethod
from typing import Any, Literal

import attrs
import numpy as np

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.limits import check_entries, check_sizes
from mbqcqp._support.validation import Array, Seed, as_count, as_generator, as_real


def _number(name: str, value: Any) -> float:
    number = as_real(name, value)
    if number.size != 1 or number < 0:
        raise ValueError(f"{name} must be one number from 0, got {value!r}.")
    return number.item()


def _interval(name: str, value: Any) -> tuple[float, float]:
    ends = as_real(name, value).squeeze()
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise ValueError(f"{name} must be a pair (least, greatest), got {value!r}.")
    return float(ends[0]), float(ends[1])


def _exponent(value: float) -> float:
    return _number("path_loss_exponent", value)


def _k_factor(value: float) -> float:
    return _number("k_factor (linear, not in dB)", value)


def _spacing(value: float) -> float:
    if (spacing := _number("spacing", value)) == 0:
        raise ValueError("spacing must be positive. It is in wavelengths, and usually 0.5.")
    return spacing


def _distances(value: tuple[float, float]) -> tuple[float, float]:
    near, far = _interval("distances", value)
    if near <= 0:
        raise ValueError(f"distances must be positive, got {value!r}.")
    return near, far


def _angles(value: tuple[float, float]) -> tuple[float, float]:
    first, last = _interval("angles", value)
    if first < -90 or last > 90:
        raise ValueError(f"angles are degrees from broadside, from -90 to 90, got {value!r}.")
    return first, last


def _circular_normal(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / math.sqrt(2)


@attrs.frozen(kw_only=True)
class _Model(ABC):
    path_loss_exponent: float = attrs.field(default=0.0, converter=_exponent)
    distances: tuple[float, float] = attrs.field(default=(1.0, 10.0), converter=_distances)

    @abstractmethod
    def _fading(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
        """Channels whose entries have a mean power of one."""

    def draw(self, n_users: int, n_antennas: int, *, seed: Seed = None) -> Array:
        """Channels of shape (M, N), one row a user."""
        shape = as_count("n_users", n_users), as_count("n_antennas", n_antennas)
        check_sizes(*shape, 1)
        check_entries("channels", shape)
        rng = as_generator(seed)
        fading = self._fading(rng, shape)
        near, far = self.distances
        squared = rng.uniform(near**2, far**2, size=(shape[0], 1))
        return fading * squared ** (-self.path_loss_exponent / 4)


@open_to_subclasses
@attrs.frozen(kw_only=True)
class Rayleigh(_Model):
    """Rayleigh fading: independent Gaussian entries of mean power one, times the path loss.

    Parameters
    ----------
    field : {"complex", "real"}
        Whether the entries are circular complex, or real as in the paper's Table 3.
    path_loss_exponent : float
        A user at distance d receives ``d ** -path_loss_exponent`` times the power. The default, 0,
        is no path loss.
    distances : pair of float
        Users are drawn uniformly over the area between these two distances. The unit is the
        distance at which nothing is lost.

    Examples
    --------
    >>> from mbqcqp.studies import Rayleigh
    >>> Rayleigh(path_loss_exponent=3.5, distances=(1, 4)).draw(15, 8, seed=0).shape
    (15, 8)
    """

    field: Literal["complex", "real"] = attrs.field(default="complex")

    @field.validator
    def _check_field(self, _: Any, value: Any) -> None:
        if value not in ("complex", "real"):
            raise ValueError(f"field must be 'complex' or 'real', got {value!r}.")

    def _fading(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
        return rng.standard_normal(shape) if self.field == "real" else _circular_normal(rng, shape)


@attrs.frozen(kw_only=True)
class _LinearArray(_Model):
    angles: tuple[float, float] = attrs.field(default=(-60.0, 60.0), converter=_angles)
    spacing: float = attrs.field(default=0.5, converter=_spacing)

    def _direct(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
        sines = np.sin(np.radians(rng.uniform(*self.angles, size=(shape[0], 1))))
        return np.exp(2j * np.pi * self.spacing * sines * np.arange(shape[1]))


@open_to_subclasses
@attrs.frozen(kw_only=True)
class LineOfSight(_LinearArray):
    """One direct path from a uniform linear array to each user.

    A user at the angle t has the row ``exp(2j * pi * spacing * arange(N) * sin(t))``.

    Parameters
    ----------
    angles : pair of float
        Users are drawn uniformly between these angles, in degrees from broadside.
    spacing : float
        The distance between neighbouring antennas, in wavelengths.
    path_loss_exponent, distances
        These are as for :class:`Rayleigh`.

    Examples
    --------
    >>> from mbqcqp.studies import LineOfSight
    >>> LineOfSight(angles=(30, 30)).draw(1, 2).round(6)
    array([[1.+0.j, 0.+1.j]])
    """

    def _fading(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
        return self._direct(rng, shape)


@open_to_subclasses
@attrs.frozen(kw_only=True)
class Rician(_LinearArray):
    """A direct path as in :class:`LineOfSight` plus scattering as in :class:`Rayleigh`.

    Parameters
    ----------
    k_factor : float
        The direct power over the scattered power; linear, not in dB. The two powers sum to one.
    angles, spacing
        These are as for :class:`LineOfSight`.
    path_loss_exponent, distances
        These are as for :class:`Rayleigh`.

    Examples
    --------
    >>> from mbqcqp.studies import Rician
    >>> channels = Rician(k_factor=10).draw(1000, 8, seed=0)
    >>> round(float((abs(channels) ** 2).mean()), 1)
    1.0
    """

    k_factor: float = attrs.field(converter=_k_factor)

    def _fading(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
        direct = math.sqrt(self.k_factor) * self._direct(rng, shape)
        return (direct + _circular_normal(rng, shape)) / math.sqrt(1 + self.k_factor)
