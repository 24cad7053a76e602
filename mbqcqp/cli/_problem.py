"""From options to a problem: the schedule, the physical units and the limits."""

import argparse
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.cli import _values
from mbqcqp.cli._arguments.solve import POWERS
from mbqcqp.cli._arguments.types import flag
from mbqcqp.cli._channels import EXAMPLE_SLOTS, Channels, third_option
from mbqcqp.cli._console import usage_error, warn
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._checks import as_stream_labels
from mbqcqp.io import ReachableUsers
from mbqcqp.link import LinkBudget
from mbqcqp.problems import (
    AdmissionProblem,
    CovarianceProblem,
    MimoProblem,
    MultiSlotProblem,
    Problem,
    SubbandProblem,
    WidebandProblem,
)

_LINK_VALUES = ("noise", "noise_dbm", "snr", "snr_db")
_PLAIN_VALUES = ("priorities", "groups", "slot_costs", "max_users_per_slot")
_POWER_VALUES = (*POWERS, *(f"{name}_dbm" for name in POWERS))
# The options with one value a user, which follow their users when some are skipped.
_PER_USER = (*_LINK_VALUES, "priorities", "groups")
# The problems whose users have several channels each, by the option that asks for them.
_STACKED: dict[str | None, Callable[..., Problem]] = {
    "subcarriers_axis": WidebandProblem,
    "receive_axis": MimoProblem,
    "covariances": CovarianceProblem,
}


@attrs.frozen(kw_only=True, eq=False)
class ProblemMaker:
    """The function from one realization to its problem. It goes to a batch's workers."""

    problem_class: Callable[..., Problem]
    # The arguments of the problem and of its link budget, together.
    keywords: Mapping[str, Any]
    skip_unreachable: bool
    whole_groups: bool

    def __call__(self, channels: Array) -> Formulation:
        keywords, reachable = dict(self.keywords), self.reachable(channels)
        if "groups" in keywords:
            keywords["groups"] = _checked_groups(keywords["groups"], channels.shape[-2])
        if reachable is not None:
            channels = reachable.channels
            for name in keywords.keys() & _PER_USER:
                keywords[name] = reachable.pick(keywords[name], name=name)
        groups = keywords.pop("groups", None)
        try:
            formulation = self._formulate(channels, _with_link(keywords))
        except ValueError as error:
            is_advised = "ReachableUsers" in str(error)  # which is reworded to the option
            if reachable is None and not is_advised and _has_unreachable(channels):
                advice = "--skip-unreachable leaves out the users whose channel is zero or NaN."
                raise ValueError(f"{error} {advice}") from error
            raise
        if groups is None:
            return formulation
        # A group keeps its number even if all its users were skipped.
        groups = as_stream_labels("groups", groups, len(groups), allow_gaps=True)
        formulation = formulation.with_streams(groups)
        if self.whole_groups:
            return formulation.with_bundles(np.unique(groups, return_inverse=True)[1])
        return formulation

    def _formulate(self, channels: Array, keywords: dict[str, Any]) -> Formulation:
        if self.problem_class not in _STACKED.values():
            return self.problem_class(channels, **keywords).formulate()
        n_served = keywords.pop("n_served", None)
        formulation = self.problem_class(channels.swapaxes(0, 1), **keywords).formulate()
        return formulation if n_served is None else _admitting(formulation, n_served)

    def reachable(self, channels: Array) -> ReachableUsers | None:
        """Who remains of a realization, or None unless users are to be skipped."""
        if not self.skip_unreachable:
            return None
        subcarriers = 0 if self.problem_class is WidebandProblem else None
        return ReachableUsers(channels, users_axis=-2, subcarriers_axis=subcarriers)


def _checked_groups(groups: Array, n_users: int) -> Array:
    """Labels for all the file's users, of whom those who are skipped may lack one."""
    groups = np.atleast_1d(groups)
    if groups.shape == (n_users,) and np.isnan(groups).any():
        return groups
    return as_stream_labels("groups", groups, n_users)


def _admitting(formulation: Formulation, n_served: int) -> Formulation:
    if n_served > formulation.n_users:
        raise ValueError(
            f"n_served is {n_served}, but there are only {formulation.n_users} users. Lower it."
        )
    optional = attrs.evolve(formulation, priorities=0)
    return optional.with_rule(at_most=1, per_user=True).with_rule(at_least=n_served)


def check_options(options: argparse.Namespace) -> None:
    if options.slots is None and options.slots_axis is None and not options.example:
        raise usage_error("Give the number of slots, as in --slots 2.")
    if options.groups is None:
        _values.refuse(options, "whole_groups", reason="goes with --groups")
    if options.admit is not None:
        _values.refuse(options, "priorities", "slots_axis", reason="does not go with --admit")
    if not _values.given(options, "noise", "noise_dbm"):
        for name in _values.given(options, *(f"{name}_dbm" for name in POWERS)):
            raise usage_error(
                f"{flag(name)} needs powers in watts. Give --noise or --noise-dbm too."
            )


def source_files(options: argparse.Namespace) -> list[str]:
    """The files, apart from the channels, that the options read."""
    names = (*_LINK_VALUES, *_PLAIN_VALUES, *_POWER_VALUES, "protected_channels")
    sources = _values.given(options, *names).values()
    return [_values.split_source(source)[0] for source in sources if isinstance(source, str)]


def power_budget(options: argparse.Namespace) -> float | None:
    budget = _power(options, "power_budget")
    if budget is not None and budget.ndim:
        raise usage_error("--power-budget is the total power. Give one number.")
    return None if budget is None else budget.item()


def problem_maker(options: argparse.Namespace, channels: Channels) -> ProblemMaker:
    keywords: dict[str, Any] = _loaded(options, *_PLAIN_VALUES, *_LINK_VALUES)
    keywords |= {name: _power(options, name) for name in POWERS if name != "power_budget"}
    keywords["field"] = options.field
    keywords |= _values.given(options, "convention", "phase_only", "phase_bits")
    if options.protected_channels is not None:
        keywords["protected_channels"] = _protected(options.protected_channels, channels)

    plain: Callable[..., Problem] = MultiSlotProblem if options.admit is None else AdmissionProblem
    problem_class = _STACKED.get(third_option(options), plain)
    if options.slots_axis is not None:
        n_subbands = channels.realizations.shape[1]
        if options.slots not in (None, n_subbands):
            raise usage_error(
                f"--slots is {options.slots}, but --slots-axis has {n_subbands} sub-bands. "
                "Leave --slots out."
            )
        problem_class = SubbandProblem
    else:
        keywords["n_slots"] = options.slots or EXAMPLE_SLOTS
    if options.admit is not None:
        keywords["n_served"] = options.admit
    return ProblemMaker(
        problem_class=problem_class,
        keywords=keywords,
        skip_unreachable=options.skip_unreachable,
        whole_groups=options.whole_groups,
    )


def _with_link(keywords: dict[str, Any]) -> dict[str, Any]:
    link = {name: keywords[name] for name in (*_LINK_VALUES, "convention") if name in keywords}
    rest = {name: value for name, value in keywords.items() if name not in link}
    return rest | ({"link": LinkBudget(**link)} if link else {})


def _has_unreachable(channels: Array) -> bool:
    try:
        return len(ReachableUsers(channels, users_axis=-2).skipped) > 0
    except ValueError:  # skipping would leave nobody
        return False


def _loaded(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    given = _values.given(options, *names)
    # A user who is skipped needs no values.
    may_lack = _PER_USER if options.skip_unreachable else ()
    return {
        name: _values.load(name, value, allow_missing=name in may_lack)
        for name, value in given.items()
    }


def _power(options: argparse.Namespace, name: str) -> Array | None:
    for option, value in _loaded(options, name, f"{name}_dbm").items():
        with np.errstate(over="ignore"):
            return value if option == name else np.asarray(10 ** ((value / 10.0) - 3))
    return None


def _protected(source: str, channels: Channels) -> Array:
    protected = _values.load("protected_channels", source)
    if np.iscomplexobj(channels.realizations) and not np.iscomplexobj(protected):
        warn(
            f"{source}: The protected channels were read as real, though the users' are complex. "
            "If they are parts, save them as complex numbers."
        )
    n_antennas = channels.realizations.shape[-1]
    if protected.ndim < 2 and n_antennas in (1, protected.size):
        return protected.reshape(-1, n_antennas)
    oriented = protected.T if channels.users_are_columns else protected
    if oriented.shape[1:] != (n_antennas,):
        wanted = "({}, receivers)" if channels.users_are_columns else "(receivers, {})"
        raise usage_error(
            f"--protected-channels has shape {protected.shape}. Like the users' channels, it "
            f"must be {wanted.format(n_antennas)}."
        )
    return oriented
