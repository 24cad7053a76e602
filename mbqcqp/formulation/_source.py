"""How the demands were made from raw channels, so that a gradient can be taken back to them."""

from typing import NamedTuple

from mbqcqp._support.validation import Array


class Source(NamedTuple):
    """Demand d is ``scales[d]`` times row ``rows[d]`` of the raw array, under the convention.

    A row is what one demand of one slot is made from: a channel, a user's channel matrix or its
    covariance. The raw array has its slots first, if they differ, and then its rows.
    """

    shape: tuple[int, ...]  # of the raw array
    kind: str  # "channels", "by slot" or "covariances"
    # (1,), or for real beams the parts of complex channels that became channels of their own.
    parts: tuple[complex, ...]
    rows: Array  # (D,)
    scales: Array  # (D,)
