"""The channels around a reflecting surface, as its separate links or as cascaded channels."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mbqcqp._support.limits import check_entries
from mbqcqp._support.validation import Array, as_finite, read_only


class SeparateLinks(NamedTuple):
    """Further axes in front broadcast."""

    direct: Array  # (M, N)
    reflected: Array  # (M, L)
    incident: Array  # (L, N)

    @property
    def n_elements(self) -> int:
        return self.reflected.shape[-1]

    def channels(self, phases: Array) -> Array:
        return self.direct + (self.reflected * phases) @ self.incident

    def reach(self) -> Array:
        """The size of each entry of the channels if all its paths add up."""
        return abs(self.direct) + abs(self.reflected) @ abs(self.incident)

    def gradient(self, in_channels: Array) -> Array:
        """The gradient in the phases of a function whose gradient in the channels is given."""
        terms = self.reflected * (in_channels.conj() @ self.incident.swapaxes(-1, -2))
        return terms.reshape(-1, terms.shape[-1]).sum(axis=0).conj()


class CascadedLinks(NamedTuple):
    """The same for any channels through the elements, which need not be a product of two links."""

    direct: Array  # (M, N)
    cascaded: Array  # (M, L, N)

    @property
    def n_elements(self) -> int:
        return self.cascaded.shape[-2]

    def channels(self, phases: Array) -> Array:
        return self.direct + phases @ self.cascaded

    def reach(self) -> Array:
        return abs(self.direct) + abs(self.cascaded).sum(axis=-2)

    def gradient(self, in_channels: Array) -> Array:
        terms = self.cascaded @ in_channels.conj()[..., None]
        return terms.reshape(-1, self.n_elements).sum(axis=0).conj()


Links: TypeAlias = SeparateLinks | CascadedLinks


def as_links(
    direct: Any, reflected: Any = None, incident: Any = None, cascaded: Any = None
) -> Links:
    given = {"reflected": reflected, "incident": incident, "cascaded": cascaded}
    arrays = {name: as_finite(name, value) for name, value in given.items() if value is not None}
    if arrays.keys() == {"reflected", "incident"}:
        return _separate(direct, **arrays)
    if len(arrays) == 1:  # Cascaded channels may stand in the place of either link.
        return _cascaded(direct, *arrays.popitem())
    raise ValueError(
        "The surface needs either reflected and incident, or else cascaded, and "
        f"{' and '.join(arrays) or 'none of them'} {'were' if arrays else 'was'} given. Call "
        "optimize_ris(make_problem, direct, reflected, incident) or "
        "optimize_ris(make_problem, direct, cascaded), with None for a blocked direct path."
    )


def _separate(direct: Any, reflected: Array, incident: Array) -> SeparateLinks:
    shape = _product_shape(reflected, incident)
    if shape is None:
        raise ValueError(
            f"reflected has shape {reflected.shape} and incident has shape {incident.shape}, which "
            "do not chain. They must be (users, elements) and (elements, antennas). Check whether "
            "one is transposed, or the two are swapped. Cascaded channels are passed alone."
        )
    check_entries("The product of reflected and incident", shape)
    source = f"reflected {reflected.shape} and incident {incident.shape} give"
    return SeparateLinks(_as_direct(direct, shape, source), reflected, incident)


def _cascaded(direct: Any, name: str, cascaded: Array) -> CascadedLinks:
    if cascaded.ndim < 3 or not cascaded.size:
        raise ValueError(
            f"{name} has shape {cascaded.shape}. Give both reflected (users, elements) and "
            "incident (elements, antennas), or else cascaded channels with all three axes (users, "
            "elements, antennas), even for one user or one antenna."
        )
    shape = (*cascaded.shape[:-2], cascaded.shape[-1])
    source = f"cascaded channels {cascaded.shape}, read as (users, elements, antennas), give"
    return CascadedLinks(_as_direct(direct, shape, source), cascaded)


def _as_direct(value: Any, shape: tuple[int, ...], source: str) -> Array:
    direct = np.zeros(()) if value is None else as_finite("direct", value)
    if direct.shape == () and not direct.any():
        return read_only(np.zeros(shape))
    if direct.shape != shape:
        raise ValueError(
            f"direct has shape {direct.shape}, but {source} channels of shape (users, antennas) = "
            f"{shape}. Check the order of the axes, or pass None for a blocked path."
        )
    return direct


def _product_shape(left: Array, right: Array) -> tuple[int, ...] | None:
    if min(left.ndim, right.ndim) < 2 or left.shape[-1] != right.shape[-2]:
        return None
    try:
        front = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    except ValueError:
        return None
    return (*front, left.shape[-2], right.shape[-1]) if left.size and right.size else None
