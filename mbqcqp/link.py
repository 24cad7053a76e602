"""Physical units: from raw channels, noise and SNR targets to normalised channels."""

from typing import Any, Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.named_axes import in_named_order
from mbqcqp._support.slips import pointing_out_slips
from mbqcqp._support.validation import Array, as_numbers, as_positive, as_real, one_each


def _linear(name: str, value: Any, decibel_name: str, decibels: Any, offset: float) -> Array | None:
    if value is not None and decibels is not None:
        raise ValueError(f"Give {name} or {decibel_name}, not both.")
    if decibels is not None:
        levels = as_real(decibel_name, decibels)
        if np.abs(levels).max(initial=0) > 1000:
            raise ValueError(f"{decibel_name} is in decibels and must lie within 1000 of zero.")
        value = 10 ** ((levels + offset) / 10)
    if value is None:
        return None
    try:
        return as_positive(name, value)
    except ValueError as error:
        if not (as_numbers(name, value) <= 0).any():
            raise
        unit = "dBm" if offset else "dB"
        raise ValueError(
            f"{error} It is linear; for a value in {unit}, use {decibel_name}."
        ) from None


@attrs.frozen(init=False, eq=False)
class LinkBudget:
    r"""What raw channels mean: the noise, the SNR targets and the sign convention.

    Pass it to a problem as ``link``. With the noise :math:`\sigma_i^2` and the target
    :math:`\gamma_i`, user i is then served by a beam w when

    .. math::

        |h_i^H w|^2 / \sigma_i^2 \ge \gamma_i

    Once a noise power is given, beams are in square-root watts, and powers and limits in watts.

    Parameters
    ----------
    noise, noise_dbm : float or array of shape (M,), optional
        The noise power at the receivers, in watts or in dBm. Without either it is 1, with no unit.
    snr, snr_db : float or array of shape (M,), optional
        The SNR that a served user needs, linear or in dB. Where groups interfere, it is the SINR.
        Without either it is 1.
    convention : {"hHw", "Hw"}
        With ``"hHw"``, user i receives :math:`h_i^H w`, where :math:`h_i` is row i. With ``"Hw"``,
        the received vector is :math:`y = Hw`, as most simulators write it. A covariance
        :math:`H^H H` goes with ``"hHw"``; see :class:`CovarianceProblem`.

    Notes
    -----
    The attributes are linear, however they were given: ``noise`` is in watts, or None if there is
    none, and ``snr`` is a ratio.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> link = mb.LinkBudget(noise_dbm=-90, snr_db=10, convention="Hw")
    >>> problem = mb.MultiSlotProblem([[1e-5, 1e-5j]], n_slots=1, link=link)
    >>> round(mb.Solver().solve(problem, seed=0).power, 6)  # watts
    0.05
    """

    noise: Array | None
    snr: Array
    convention: Literal["hHw", "Hw"]

    @pointing_out_slips
    def __init__(
        self,
        *,
        noise: ArrayLike | None = None,
        noise_dbm: ArrayLike | None = None,
        snr: ArrayLike | None = None,
        snr_db: ArrayLike | None = None,
        convention: Literal["hHw", "Hw"] = "hHw",
    ) -> None:
        if convention not in ("hHw", "Hw"):
            raise ValueError(f"convention must be 'hHw' or 'Hw', got {convention!r}.")
        target = _linear("snr", snr, "snr_db", snr_db, 0)
        self.__attrs_init__(  # type: ignore[attr-defined]
            _linear("noise", noise, "noise_dbm", noise_dbm, -30),
            as_positive("snr", 1) if target is None else target,
            convention,
        )

    def normalize(self, channels: ArrayLike) -> Array:
        """Raw channels as the demands of a :class:`Formulation`.

        It applies the convention, and divides by the square root of noise times target. The
        users must lie along the first axis. The built-in problems do this themselves.
        """
        ordered = in_named_order("channels", channels, ("users", "antennas"))
        raw = np.atleast_1d(as_numbers("channels", ordered))
        noise = 1 if self.noise is None else one_each("link.noise", self.noise, len(raw), "user")
        scales = np.sqrt(noise * snr_targets(self, len(raw)))
        return oriented(self, raw) / scales.reshape(-1, *[1] * (raw.ndim - 1))


def snr_targets(link: LinkBudget | None, n_users: int) -> Array:
    """Each user's linear target, shape (M,)."""
    return np.ones(n_users) if link is None else one_each("link.snr", link.snr, n_users, "user")


def in_watts(link: LinkBudget | None) -> bool:
    return link is not None and link.noise is not None


def oriented(link: LinkBudget | None, channels: Array) -> Array:
    """The channels as vectors h whose received amplitude is h^H w."""
    return channels.conj() if link is not None and link.convention == "Hw" else channels
