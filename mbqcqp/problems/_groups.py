"""The options of problems whose users form groups, each with a stream of its own."""

import functools

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mbqcqp._support.frozen import ADDED_LATER
from mbqcqp._support.validation import Array, as_count, as_flag, as_real, one_each
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._checks import as_stream_labels
from mbqcqp.formulation._rules import Rules
from mbqcqp.problems._naming import named
from mbqcqp.problems._options import ProblemWithOptions, checked_if_given


def with_users_per_group(formulation: Formulation, most: ArrayLike) -> Formulation:
    """Add a rule for each slot and each group that has more than ``most`` users."""
    groups, n_slots, rules = formulation.streams, formulation.n_slots, formulation.rules
    assert groups is not None
    name, sizes = "max_users_per_group", np.bincount(groups)
    counts = [as_count(name, n) for n in one_each(name, as_real(name, most), len(sizes), "group")]
    limits = np.where(counts < sizes, counts, np.inf)
    limited = np.flatnonzero(np.isfinite(limits))
    if not len(limited):
        return formulation
    kinds, users = np.nonzero(limited[:, None] == groups)
    slots = np.arange(n_slots)[:, None]
    rows, columns = (slots * len(limited) + kinds).ravel(), (users * n_slots + slots).ravel()
    shape = n_slots * len(limited), rules.matrix.shape[1]
    added = sparse.csr_array((-np.ones(len(rows)), (rows, columns)), shape=shape)
    joined = Rules(
        sparse.csr_array(sparse.vstack([rules.matrix, added])),
        np.append(rules.bounds, np.tile(-limits[limited], n_slots)),
        rules.origins,
    )
    return named(name, formulation, attrs.evolve(formulation, rules=joined), "group", limits)


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class ProblemWithGroups(ProblemWithOptions):
    """A problem whose bare formulation gives each user the stream of its group."""

    _stated_max_users_per_group: Array | None = attrs.field(
        default=None, converter=checked_if_given, alias="max_users_per_group", metadata=ADDED_LATER
    )

    @functools.cached_property
    def max_users_per_group(self) -> Array | None:
        """The most users of a group in a slot, if that was given."""
        return self._stated_max_users_per_group

    def _with_groups(self, formulation: Formulation) -> Formulation:
        if self._stated_max_users_per_group is None:
            return formulation
        most = as_real("max_users_per_group", self._stated_max_users_per_group)
        object.__setattr__(self, "_stated_max_users_per_group", most)
        return with_users_per_group(formulation, most)


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class ProblemWithOptionalGroups(ProblemWithGroups):
    """A problem that sends one message to all its users, unless it is given ``groups``."""

    _stated_groups: Array | None = attrs.field(
        default=None, converter=checked_if_given, alias="groups", metadata=ADDED_LATER
    )
    _stated_whole_groups: bool = attrs.field(
        default=False, alias="whole_groups", metadata=ADDED_LATER
    )

    @functools.cached_property
    def groups(self) -> Array | None:
        """Each user's group, shape (M,), if groups were given."""
        return self._stated_groups

    @functools.cached_property
    def whole_groups(self) -> bool:
        """Whether the users of a group must share their slots."""
        return bool(self._stated_whole_groups)

    @functools.cached_property
    def n_groups(self) -> int:
        """The number of groups, G, which is 1 if none were given."""
        return ProblemWithOptions.formulate(self).n_streams

    def _with_groups(self, formulation: Formulation) -> Formulation:
        is_whole = as_flag("whole_groups", self._stated_whole_groups)
        if self._stated_groups is None:
            if is_whole or self._stated_max_users_per_group is not None:
                option = "whole_groups" if is_whole else "max_users_per_group"
                raise ValueError(f"{option} needs groups. Give each user's group, or leave it out.")
            return formulation
        groups = as_stream_labels("groups", self._stated_groups, formulation.n_users)
        object.__setattr__(self, "_stated_groups", groups)
        formulation = formulation.with_streams(groups)
        return super()._with_groups(formulation.with_bundles(groups) if is_whole else formulation)
