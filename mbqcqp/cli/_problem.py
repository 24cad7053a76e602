"""From options to a problem: the schedule, the physical units and the limits."""

import argparse
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.cli import _values
from mbqcqp.cli._arguments.solve import LIMITS, POWERS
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
    LayeredProblem,
    MimoProblem,
    MultiCellProblem,
    MultiSlotProblem,
    MultiUserMimoProblem,
    Problem,
    RateSplittingProblem,
    SubbandProblem,
    WidebandProblem,
)
from mbqcqp.problems._cells import cell_senders
from mbqcqp.problems._groups import with_users_per_group

_LINK_VALUES = ("noise", "noise_dbm", "snr", "snr_db")
_PLAIN_VALUES = ("priorities", "groups", "slot_costs", "max_users_per_slot", "max_users_per_group")
_NETWORK_VALUES = ("cells", "cell_costs", "common_snr_db", "error_radius")
_POWER_VALUES = (*POWERS, *(f"{name}_dbm" for name in POWERS))
# The options with one value a user, which follow their users when some are skipped.
_PER_USER = (*_LINK_VALUES, "priorities", "groups", "common_snr_db", "error_radius")
# The problems whose users have several channels each, by the option that asks for them.
_STACKED: dict[str | None, Callable[..., Problem]] = {
    "subcarriers_axis": WidebandProblem,
    "receive_axis": MimoProblem,
    "covariances": CovarianceProblem,
    "cells_axis": MultiCellProblem,
}
# With any of these options the slots are given, or one slot makes sense.
_ONE_SLOT = (
    *("slots", "groups", "admit", "common_snr_db", "error_radius", "max_active_antennas"),
    *(
        "phase_only",
        "phase_bits",
        "power_budget",
        "power_budget_dbm",
        "given_assignment",
        "objective",
        "unicast",
    ),
)
# The problems that need their groups from the start. The others get them afterwards.
_WITH_GROUPS = (MultiCellProblem, LayeredProblem, RateSplittingProblem)


@attrs.frozen(kw_only=True, eq=False)
class ProblemMaker:
    """The function from one realization to its problem. It goes to a batch's workers."""

    problem_class: Callable[..., Problem]
    # The arguments of the problem and of its link budget, together.
    keywords: Mapping[str, Any]
    skip_unreachable: bool
    whole_groups: bool
    assignment: Array | None = None  # with a row for each user of the file

    def __call__(self, channels: Array) -> Formulation:
        reachable = self.reachable(channels)
        formulation = self._unscheduled(channels, reachable)
        if self.assignment is None:
            return formulation
        if "priorities" in self.keywords:
            priorities = self.keywords["priorities"]
            if reachable is not None:
                priorities = reachable.pick(priorities, name="priorities")
            formulation = attrs.evolve(formulation, priorities=priorities)
        return formulation.with_assignment(rows_of(self.assignment, reachable))

    def _unscheduled(self, channels: Array, reachable: ReachableUsers | None) -> Formulation:
        keywords = dict(self.keywords)
        most = keywords.pop("max_users_per_group", None)
        if self.assignment is not None:  # Only beside a schedule may they be 0.
            keywords.pop("priorities", None)
        if self.problem_class in _WITH_GROUPS:
            keywords.setdefault("groups", np.zeros(channels.shape[-2]))
        if "groups" in keywords:
            keywords["groups"] = _checked_groups(keywords["groups"], channels.shape[-2])
        if "cells" in keywords:
            keywords["cells"] = _senders(keywords["cells"], keywords["groups"], len(channels))
        if reachable is not None:
            channels = reachable.channels
            for name in keywords.keys() & _PER_USER:
                keywords[name] = reachable.pick(keywords[name], name=name)
        groups, senders = keywords.pop("groups", None), keywords.get("cells")
        if groups is not None:
            groups = as_stream_labels("groups", groups, len(groups), allow_gaps=True)
            present, without_gaps = np.unique(groups, return_inverse=True)
            if self.problem_class in _WITH_GROUPS:
                keywords["groups"] = without_gaps
            if senders is not None:
                keywords["cells"] = senders[present]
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
        formulation = _with_groups(formulation, groups, senders)
        if most is not None:
            if most.shape == (np.nanmax(self.keywords["groups"]) + 1,):
                most = most[: groups.max() + 1]  # The last groups may have been skipped.
            formulation = with_users_per_group(formulation, most)
        return formulation.with_bundles(without_gaps) if self.whole_groups else formulation

    def _formulate(self, channels: Array, keywords: dict[str, Any]) -> Formulation:
        if self.problem_class is AdmissionProblem:
            return self.problem_class(channels, **keywords).formulate()
        n_served = keywords.pop("n_served", None)
        if self.problem_class in (*_STACKED.values(), MultiUserMimoProblem):
            channels = channels.swapaxes(0, 1)
        formulation = self.problem_class(channels, **keywords).formulate()
        return formulation if n_served is None else _admitting(formulation, n_served)

    def reachable(self, channels: Array) -> ReachableUsers | None:
        """Who remains of a realization, or None unless users are to be skipped."""
        if not self.skip_unreachable:
            return None
        subcarriers = 0 if self.problem_class is WidebandProblem else None
        return ReachableUsers(channels, users_axis=-2, subcarriers_axis=subcarriers)


def rows_of(schedule: Array, reachable: ReachableUsers | None) -> Array:
    """A schedule without the rows of skipped users, which exports keep."""
    if reachable is None or schedule.shape[:1] != (len(reachable.users) + len(reachable.skipped),):
        return schedule
    return schedule[reachable.users]


def _checked_groups(groups: Array, n_users: int) -> Array:
    """Labels for all the file's users, of whom those who are skipped may lack one."""
    groups = np.atleast_1d(groups)
    if groups.shape == (n_users,) and np.isnan(groups).any():
        return groups
    return as_stream_labels("groups", groups, n_users)


def _senders(cells: Array, groups: Array, n_cells: int) -> Array:
    """The mask (G, B) of --cells, which may also be one cell for all or one group's mask."""
    labels = groups[np.isfinite(groups)]
    n_groups = int(as_stream_labels("groups", labels, len(labels), allow_gaps=True).max()) + 1
    if cells.size == 1:
        cells = cells.repeat(n_groups)
    elif n_groups == 1:
        cells = cells.reshape(1, -1)
    return cell_senders(cells, n_groups, n_cells)


def _with_groups(formulation: Formulation, groups: Array, senders: Array | None) -> Formulation:
    """A group keeps its number even if all its users were skipped."""
    n_groups = int(groups.max()) + 1
    if formulation.decoding is not None:  # rate splitting, whose common stream comes last
        assert formulation.interference is not None
        leaks = formulation.interference[:, :1] * (np.arange(n_groups + 1) < n_groups)
        return attrs.evolve(formulation, streams=groups, interference=leaks, n_streams=n_groups + 1)
    if formulation.demand_streams is not None:  # layers, whose common stream comes last
        assert formulation.interference is not None
        return formulation.with_streams(
            np.append(groups, np.full(len(groups), n_groups)),
            interference=formulation.interference[:, :1] * (np.arange(n_groups + 1) < n_groups),
        )
    if senders is None:
        return formulation.with_streams(groups)
    n_each = formulation.n_antennas // senders.shape[1]
    return formulation.with_streams(groups, antennas=senders[:n_groups].repeat(n_each, axis=1))


def _admitting(formulation: Formulation, n_served: int) -> Formulation:
    if n_served > formulation.n_users:
        raise ValueError(
            f"n_served is {n_served}, but there are only {formulation.n_users} users. Lower it."
        )
    optional = attrs.evolve(formulation, priorities=0)
    return optional.with_rule(at_most=1, per_user=True).with_rule(at_least=n_served)


def check_options(options: argparse.Namespace) -> None:
    if options.cells_axis is None:
        of_cells = ("cells", "cell_costs", "cell_power_limit", "cell_power_limit_dbm")
        _values.refuse(options, *of_cells, reason="goes with --cells-axis")
    if (third := third_option(options)) is not None:
        _values.refuse(
            options, "common_snr_db", "rate_splitting", reason=f"does not go with {flag(third)}"
        )
    if options.rate_splitting:
        _values.refuse(options, "common_snr_db", reason="does not go with --rate-splitting")
    if not options.multi_user_mimo:
        _values.refuse(options, "streams", reason="goes with --multi-user-mimo")
    elif options.receive_axis is None:
        raise usage_error(
            "--multi-user-mimo needs the axis of the users' antennas, as --receive-axis."
        )
    else:
        _values.refuse(options, "groups", "unicast", reason="does not go with --multi-user-mimo")
    if options.unicast:
        _values.refuse(options, "groups", reason="does not go with --unicast")
    if options.covariances:
        _values.refuse(options, "error_radius", reason="has no meaning for --covariances")
    if options.groups is None and not options.unicast:
        for name in _values.given(options, "whole_groups", "max_users_per_group", "rate_splitting"):
            raise usage_error(f"{flag(name)} goes with --groups or --unicast. Give one of them.")
    if options.admit is not None:
        _values.refuse(options, "priorities", "slots_axis", reason="does not go with --admit")
    if not _values.given(options, "noise", "noise_dbm"):
        for name in _values.given(options, *(f"{name}_dbm" for name in POWERS)):
            raise usage_error(
                f"{flag(name)} needs powers in watts. Give --noise or --noise-dbm too."
            )


def require_slots(options: argparse.Namespace) -> None:
    """The paper's problem is about sharing users among slots. Other models have one by default."""
    if not (options.example or third_option(options) or _values.given(options, *_ONE_SLOT)):
        raise usage_error("Give the number of slots, as in --slots 2, or --slots 1 for one beam.")


def source_files(options: argparse.Namespace, *others: str) -> list[str]:
    """The files, apart from the channels, that the options read."""
    names = (*_LINK_VALUES, *_PLAIN_VALUES, *_NETWORK_VALUES, *_POWER_VALUES, "protected_channels")
    sources = _values.given(options, *names, "given_assignment", "weights", *others).values()
    return [_values.split_source(source)[0] for source in sources if isinstance(source, str)]


def one_power(options: argparse.Namespace, name: str) -> float | None:
    power = _power(options, name)
    if power is not None and power.ndim:
        raise usage_error(f"{flag(name)} is a total power. Give one number.")
    return None if power is None else power.item()


def problem_maker(options: argparse.Namespace, channels: Channels) -> ProblemMaker:
    keywords: dict[str, Any] = _loaded(options, *_PLAIN_VALUES, *_NETWORK_VALUES, *_LINK_VALUES)
    limits = {name: _power(options, name) for name in LIMITS}
    keywords |= {name: limit for name, limit in limits.items() if limit is not None}
    keywords["field"] = options.field
    if options.unicast:
        keywords["groups"] = np.arange(channels.realizations.shape[-2])
    keywords |= _values.given(
        options, "convention", "phase_only", "phase_bits", "max_active_antennas"
    )
    if options.protected_channels is not None:
        n_cells = 1 if options.cells_axis is None else channels.realizations.shape[1]
        keywords["protected_channels"] = _protected(options.protected_channels, channels, n_cells)

    plain: Callable[..., Problem] = MultiSlotProblem if options.admit is None else AdmissionProblem
    if options.common_snr_db is not None:
        plain = LayeredProblem
    if options.rate_splitting:
        plain = RateSplittingProblem
    assignment = None
    if options.given_assignment is not None:
        assignment = _values.load("assignment", options.given_assignment)
    problem_class = _STACKED.get(third_option(options), plain)
    if options.multi_user_mimo:
        problem_class, keywords["n_streams"] = MultiUserMimoProblem, options.streams
    if options.slots_axis is not None:
        n_subbands = channels.realizations.shape[1]
        if options.slots not in (None, n_subbands):
            raise usage_error(
                f"--slots is {options.slots}, but --slots-axis has {n_subbands} sub-bands. "
                "Leave --slots out."
            )
        problem_class = SubbandProblem
    elif assignment is not None:
        keywords["n_slots"] = options.slots or _columns(assignment, channels)
    else:
        keywords["n_slots"] = options.slots or (EXAMPLE_SLOTS if options.example else 1)
    if options.admit is not None:
        keywords["n_served"] = options.admit
    return ProblemMaker(
        problem_class=problem_class,
        keywords=keywords,
        skip_unreachable=options.skip_unreachable,
        whole_groups=options.whole_groups,
        assignment=assignment,
    )


def _columns(schedule: Array, channels: Channels) -> int:
    """The number of slots of a schedule, from which reading has dropped the axes of length one."""
    if schedule.ndim == 2:
        return schedule.shape[1]
    return schedule.size if channels.realizations.shape[-2] == 1 else 1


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


def _protected(source: str, channels: Channels, n_cells: int) -> Array:
    protected = _values.load("protected_channels", source)
    if np.iscomplexobj(channels.realizations) and not np.iscomplexobj(protected):
        warn(
            f"{source}: The protected channels were read as real, though the users' are complex. "
            "If they are parts, save them as complex numbers."
        )
    n_antennas = n_cells * channels.realizations.shape[-1]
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
