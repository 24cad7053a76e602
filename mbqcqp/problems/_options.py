"""The options that all built-in problems share."""

import functools
import inspect
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.frozen import ADDED_LATER, give_way_to_own_fields
from mbqcqp._support.named_axes import in_named_order
from mbqcqp._support.validation import (
    Array,
    as_count,
    as_finite,
    as_flag,
    as_positive,
    as_priorities,
    one_each,
)
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._checks import as_phase_bits
from mbqcqp.formulation._source import Source
from mbqcqp.link import LinkBudget, oriented
from mbqcqp.problems._naming import named
from mbqcqp.problems._outline import outline
from mbqcqp.problems.problem import Problem

_Class = TypeVar("_Class", bound=type)


def one_slot_by_default(cls: _Class) -> _Class:
    """Let ``n_slots`` be left out, if it is the last argument that attrs' constructor requires.

    The field itself can have no default, or subclasses could add no required field after it.
    """
    init = vars(cls).get("__init__")
    if inspect.isfunction(init) and init.__code__.co_filename.startswith("<attrs generated"):
        defaults = init.__defaults__ or ()
        if init.__code__.co_varnames[init.__code__.co_argcount - len(defaults) - 1] == "n_slots":
            init.__defaults__ = (1, *defaults)
    return cls


def slot_count(value: Any) -> int:
    return as_count("n_slots", value)


def checked_later(value: ArrayLike) -> Array:
    """The converter of an argument whose check needs the other arguments."""
    return value  # type: ignore[return-value]


def checked_if_given(value: ArrayLike | None) -> Array | None:
    return value  # type: ignore[return-value]


def whole_numbers(value: Any) -> Array:
    return as_finite("priorities", value)


def _limit(name: str, value: ArrayLike | None) -> Array | None:
    return None if value is None else as_positive(name, value, allow_infinite=True)


def _numbers(name: str, value: ArrayLike | None) -> Array | None:
    return None if value is None else as_finite(name, value)


# Type checkers take a constructor's argument types from named converters only.
def _antenna_limit(value: ArrayLike | None) -> Array | None:
    return _limit("antenna_limit", value)


def _slot_power_limit(value: ArrayLike | None) -> Array | None:
    return _limit("slot_power_limit", value)


def _protected_channels(value: ArrayLike | None) -> Array | None:
    return _numbers(
        "protected_channels", in_named_order("protected_channels", value, ("users", "antennas"))
    )


def _interference_limit(value: ArrayLike | None) -> Array | None:
    return _limit("interference_limit", value)


def _max_users_per_slot(value: ArrayLike | None) -> Array | None:
    return _numbers("max_users_per_slot", value)


def _error_radius(value: ArrayLike | None) -> Array | None:
    return _numbers("error_radius", value)


def _max_active_antennas(value: int | None) -> int | None:
    return None if value is None else as_count("max_active_antennas", value)


def _slot_costs(value: ArrayLike | None) -> Array | None:
    return _numbers("slot_costs", value)


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class ProblemWithOptions(Problem):
    """A built-in problem: its own demands and schedule, then the shared options."""

    field: Literal["real", "complex"] | None = None
    link: LinkBudget | None = None
    antenna_limit: Array | None = attrs.field(default=None, converter=_antenna_limit)
    slot_power_limit: Array | None = attrs.field(default=None, converter=_slot_power_limit)
    protected_channels: Array | None = attrs.field(default=None, converter=_protected_channels)
    interference_limit: Array | None = attrs.field(default=None, converter=_interference_limit)
    max_users_per_slot: Array | None = attrs.field(default=None, converter=_max_users_per_slot)
    slot_costs: Array | None = attrs.field(default=None, converter=_slot_costs)
    phase_only: bool = False
    phase_bits: int | None = attrs.field(default=None, converter=as_phase_bits)
    error_radius: Array | None = attrs.field(default=None, converter=_error_radius)
    max_active_antennas: int | None = attrs.field(default=None, converter=_max_active_antennas)
    _stated_assignment: Array | None = attrs.field(
        default=None, converter=checked_if_given, alias="assignment", metadata=ADDED_LATER
    )
    _formulation: Formulation = attrs.field(init=False)

    @abstractmethod
    def _bare_formulation(self) -> Formulation:
        """The formulation before limits and costs."""

    def _with_groups(self, formulation: Formulation) -> Formulation:
        """The formulation with the options about groups, in a problem that has them."""
        return formulation

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        give_way_to_own_fields(cls)

    @classmethod
    def __attrs_init_subclass__(cls) -> None:
        one_slot_by_default(cls)

    def __attrs_post_init__(self) -> None:
        if self.field not in (None, "real", "complex"):
            raise ValueError(f"field must be 'real', 'complex' or None, got {self.field!r}.")
        if self.link is not None and not isinstance(self.link, LinkBudget):
            raise TypeError(f"link must be a LinkBudget, got {type(self.link).__name__}.")
        # Building it now is what reports every mistake at construction.
        formulation = self._with_groups(self._bare_formulation())
        formulation = self._with_interference(self._with_slot_options(formulation))
        if as_flag("phase_only", self.phase_only) or self.phase_bits is not None:
            formulation = formulation.with_phase_only(bits=self.phase_bits)
        formulation = self._with_selection(self._with_errors(formulation))
        if self._stated_assignment is not None:
            formulation = formulation.with_assignment(self._stated_assignment)
            object.__setattr__(self, "_stated_assignment", formulation.assignment)
        object.__setattr__(self, "_formulation", formulation)

    def formulate(self) -> Formulation:
        """The problem's data. A subclass adds to ``super().formulate()``."""
        if not hasattr(self, "_formulation"):  # a subclass's own hook has replaced ours
            ProblemWithOptions.__attrs_post_init__(self)
        return self._formulation

    @functools.cached_property
    def assignment(self) -> Array | None:
        """The schedule, shape (M, Q), if it was given."""
        return self._stated_assignment

    @property
    def n_users(self) -> int:
        """The number of users, M."""
        return ProblemWithOptions.formulate(self).n_users

    @property
    def n_antennas(self) -> int:
        """The number of antennas, N."""
        return ProblemWithOptions.formulate(self).n_antennas

    if not TYPE_CHECKING:  # or a type checker would let every name pass

        def __getattr__(self, name: str) -> Any:
            fault = f"{type(self).__name__!r} object has no attribute {name!r}"
            if name.startswith("with_") and hasattr(Formulation, name):
                fault += f". It belongs to the formulation: use problem.formulate().{name}(...)."
            raise AttributeError(fault, name=name, obj=self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({outline(ProblemWithOptions.formulate(self))})"

    def _from_factors(
        self,
        factors: Array,
        n_slots: int,
        priorities: Array | None,
        raw: Array | None = None,
        kind: str = "channels",
    ) -> Formulation:
        """Apply the link and the field to raw factors of shape (1 or Q, M, N, R).

        Users with several demands have them along one more axis, after their own. ``raw`` is the
        array that they came from, if it is not ``channels``.
        """
        n_users, owners, scales = factors.shape[1], None, np.ones(factors.shape[1])
        if self.link is not None:
            factors = self.link.normalize(factors.swapaxes(0, 1)).swapaxes(0, 1)
            scales = self.link.normalize(scales)
        if factors.ndim == 5:
            owners = np.repeat(np.arange(n_users), factors.shape[2])
            factors = factors.reshape(len(factors), len(owners), *factors.shape[3:])
            scales = scales[owners]
        shape = getattr(self, "channels", factors).shape if raw is None else raw.shape
        parts: tuple[complex, ...] = (1,)
        has_phases = self.phase_only or self.phase_bits is not None
        if self.field == "complex" or (self.field is None and has_phases):
            factors = factors.astype(complex)
        elif self.field == "real" and np.iscomplexobj(factors):
            parts = tuple(part for part in (1, 1j) if (factors / part).real.any())
            factors = np.concatenate([(factors / part).real for part in parts], axis=3)
        source = Source(shape, kind, parts, np.arange(len(scales)), scales)
        least = int(self._stated_assignment is None)  # A given schedule may leave users out.
        counts = (
            0 if priorities is None else as_priorities(priorities, n_users, n_slots, least=least)
        )
        formulation = Formulation(
            demands=factors,
            n_slots=n_slots,
            priorities=counts,
            link=self.link,
            owners=owners,
            source=source,
        )
        if priorities is not None:
            object.__setattr__(self, "priorities", formulation.priorities)
        return formulation

    def _with_errors(self, formulation: Formulation) -> Formulation:
        if self.error_radius is None:
            return formulation
        source, owners = formulation.source, formulation.decisions.owners
        if source is None or source.kind == "covariances":
            raise ValueError(
                "error_radius is a distance between channels, so it has no meaning for "
                "covariances. Add the errors' covariance to them instead."
            )
        radii = one_each("error_radius", self.error_radius, formulation.n_users, "user")
        return formulation.with_error_radius(radii[owners] * source.scales)

    def _with_selection(self, formulation: Formulation) -> Formulation:
        if self.max_active_antennas is None or self.max_active_antennas >= formulation.n_antennas:
            return formulation
        return named(
            "max_active_antennas",
            formulation,
            formulation.with_switches(at_most=self.max_active_antennas),
        )

    def _with_slot_options(self, formulation: Formulation) -> Formulation:
        n_slots = formulation.n_slots
        if self.slot_costs is not None:
            costs = one_each(
                "slot_costs", as_positive("slot_costs", self.slot_costs), n_slots, "slot"
            )
            formulation = formulation.with_costs(costs)
        if self.antenna_limit is not None:
            limit = one_each("antenna_limit", self.antenna_limit, formulation.n_antennas, "antenna")
            capped = formulation.with_cap(limit, per_slot=True, separately=True)
            formulation = named("antenna_limit", formulation, capped, "antenna", limit)
        if self.slot_power_limit is not None:
            limit = one_each("slot_power_limit", self.slot_power_limit, n_slots, "slot")
            formulation = named(
                "slot_power_limit",
                formulation,
                formulation.with_cap(limit, per_slot=True),
                limits=limit,
            )
        if self.max_users_per_slot is not None:
            most = one_each("max_users_per_slot", self.max_users_per_slot, n_slots, "slot")
            counts = [as_count("max_users_per_slot", n, least=int(n == most.max())) for n in most]
            ruled = formulation.with_rule(at_most=counts, per_slot=True)
            formulation = named("max_users_per_slot", formulation, ruled, limits=most)
        return formulation

    def _with_interference(self, formulation: Formulation) -> Formulation:
        if self.protected_channels is None and self.interference_limit is None:
            return formulation
        if self.protected_channels is None or self.interference_limit is None:
            raise ValueError("protected_channels and interference_limit go together. Give both.")
        channels = np.atleast_2d(self.protected_channels)
        n_slots, n_antennas = formulation.n_slots, formulation.n_antennas
        if (
            channels.shape[:-2] not in ((), (n_slots,))
            or channels.shape[-1] != n_antennas
            or channels.size == 0
        ):
            raise ValueError(
                f"protected_channels has shape {self.protected_channels.shape}. It must be "
                f"(receivers, {n_antennas}), or ({n_slots}, receivers, {n_antennas}) to differ "
                "by slot."
            )
        limit = one_each(
            "interference_limit", self.interference_limit, channels.shape[-2], "receiver"
        )
        vectors = oriented(self.link, channels)
        capped = formulation.with_cap(limit, vectors=vectors, per_slot=True, separately=True)
        return named("interference_limit", formulation, capped, "receiver", limit)
