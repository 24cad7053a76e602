"""A problem as data."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.limits import check_entries, check_sizes
from mbqcqp._support.validation import (
    Array,
    as_count,
    as_flag,
    as_indices,
    as_positive,
    as_priorities,
    as_real,
    read_only,
)
from mbqcqp.formulation import _checks, _stating, _streams
from mbqcqp.formulation._assignment import as_assignment, check_assignment
from mbqcqp.formulation._constraints import Constraints
from mbqcqp.formulation._decisions import Decisions, find_decisions
from mbqcqp.formulation._feasibility import find_faults
from mbqcqp.formulation._measures import beam_cost, demand_gains, fixed_cost, stacked_beams
from mbqcqp.formulation._rules import Rules, add_rules
from mbqcqp.formulation._source import Source
from mbqcqp.formulation._streams import Streams
from mbqcqp.formulation._switches import Switches, add_switches
from mbqcqp.formulation._traits import describe
from mbqcqp.link import LinkBudget, snr_targets


@attrs.frozen(init=False, eq=False, repr=False)
class Formulation:
    r"""The data of a scheduling and beamforming problem, which is all that a stage reads.

    .. math::

        \begin{array}{lll}
        \text{minimise} & \sum_q w_q^H C_q w_q & \text{costs} \\
        \text{subject to} & w_q^H H_{iq} w_q \ge \beta_{iq} & \text{demands} \\
        & \sum_q \beta_{iq} \ge P_i & \text{priorities} \\
        & \sum_q w_q^H A_{kq} w_q \le c_k & \text{caps, floors and signed constraints} \\
        & G \beta \ge d & \text{rules}
        \end{array}

    The unknowns are the beams :math:`w_q` and a binary schedule :math:`\beta` of shape (M, Q).
    :meth:`with_streams` gives each slot several beams that interfere, :meth:`with_bundles` ties
    users to the same slots, :meth:`with_phase_only` gives each beam one amplitude,
    :meth:`with_switches` lets antennas be on or off, :meth:`with_error_radius` makes the demands
    hold under channel errors, and :meth:`with_assignment` gives the schedule. The ``with_`` methods
    return a new formulation.

    Parameters
    ----------
    demands : array
        Normalised channels h, with :math:`H = h h^H`, of shape (M, N), or (Q, M, N) to differ by
        slot. :meth:`LinkBudget.normalize` makes them from raw channels. For higher rank, give
        factors F of shape (1 or Q, M, N, R), with :math:`H = F F^H`, which is how the attribute
        holds them. A complex dtype makes the beams complex.
    n_slots : int
        The number of slots, Q. By default there is one.
    priorities : int or array of shape (M,)
        The number of slots in which each user must be served, from 0 to Q. A user with priority
        0 is served only where a rule asks for it.
    costs : float or array
        The costs :math:`C_q`, as positive weights of shape () or (Q,), or as positive definite
        matrices of shape (N, N) or (Q, N, N).
    link : LinkBudget, optional
        The link that the demands :ref:`were normalised with <normalising>`, so that results can
        report watts and SNRs. To start from raw channels, write
        ``Formulation(demands=link.normalize(channels), link=link, ...)``.
    owners : array of shape (D,), optional
        The user that each demand belongs to, when users have several, such as one a subcarrier.
        ``demands`` then has D rows in place of M, and a user is served in a slot only where all
        of its demands are met.
    streams, demand_streams, interference, n_streams, stream_antennas : optional
        As :meth:`with_streams` sets them.
    bundles, phase_only, phase_bits, error_radii : optional
        As :meth:`with_bundles`, :meth:`with_phase_only` and :meth:`with_error_radius` set them.
    assignment : array of shape (M, Q), optional
        As :meth:`with_assignment` sets it.
    decoding : {None, "rate splitting", "multi-stream"}
        As :class:`RateSplittingProblem` and :class:`MultiUserMimoProblem` set it, with their
        streams. The targets are then rates.
    caps, rules, switches, source : optional
        Those of another formulation of the same sizes. To state new ones, use the methods.

    Attributes
    ----------
    caps : object
        Cap k reads ``sum(weights[k, q * L + l] * abs(vectors[l].conj() @ w_q) ** 2) <=
        limits[k]``, summed over q, l and the streams, with ``caps.vectors`` (L, N), sparse
        ``caps.weights`` (K, Q * L) and ``caps.limits`` (K,). ``len(caps)`` is K. Floors and other
        signed constraints are kept here too, with negative weights and limits.
        ``caps.stream_weights`` (K, G) weighs the streams in that sum, unless it is None.
    rules : object
        ``rules.matrix @ beta.ravel() >= rules.bounds``, with a sparse matrix of M * Q columns.
        ``len(rules)`` is the number of rows.
    streams : array of shape (M,), or None
        The stream of each user. If a user's demands decode different streams, it is that of its
        first demand.
    demand_streams : array of shape (D,), or None
        The stream of each demand, where a user's demands decode different streams.
    interference : array or None
        The weight of the other streams, as one for each user, (M,), or as a table (D, G).
    switches : object or None
        Switch k covers the antennas ``switches.antennas[k]`` of the streams
        ``switches.streams[k]``, and costs ``switches.costs[k]`` where it is on. In every slot,
        ``switches.weights @ on <= switches.limits``.

    Examples
    --------
    >>> import numpy as np
    >>> import mbqcqp as mb
    >>> formulation = mb.Formulation(demands=np.eye(3), n_slots=2)
    >>> formulation.with_cap(2.0, per_slot=True).with_rule(users=[0, 1], at_most=1, per_slot=True)
    Formulation(3 users, 3 antennas, 2 slots, real, 2 caps, 2 rules)
    """

    demands: Array
    n_slots: int
    priorities: Array
    costs: Array
    link: LinkBudget | None
    caps: Constraints
    rules: Rules
    owners: Array | None = None
    streams: Array | None = None
    interference: Array | None = None
    bundles: Array | None = None
    phase_only: bool = False
    phase_bits: int | None = None
    demand_streams: Array | None = None
    stream_antennas: Array | None = None
    error_radii: Array | None = None
    switches: Switches | None = None
    assignment: Array | None = None
    decoding: str | None = None
    # It is set only where there are more streams than the demands decode.
    _n_streams: int | None = attrs.field(default=None, metadata={"is_data": True})
    _source: Source | None = None
    _decisions: Decisions = attrs.field(init=False)
    _stream_layout: Streams = attrs.field(init=False)

    def __init__(
        self,
        *,
        demands: ArrayLike,
        n_slots: int = 1,
        priorities: ArrayLike = 1,
        costs: ArrayLike = 1.0,
        link: LinkBudget | None = None,
        caps: Constraints | None = None,
        rules: Rules | None = None,
        owners: ArrayLike | None = None,
        streams: ArrayLike | None = None,
        interference: ArrayLike | None = None,
        bundles: ArrayLike | None = None,
        phase_only: bool = False,
        phase_bits: int | None = None,
        demand_streams: ArrayLike | None = None,
        n_streams: int | None = None,
        stream_antennas: Any = None,
        error_radii: ArrayLike | None = None,
        switches: Switches | None = None,
        assignment: ArrayLike | None = None,
        decoding: str | None = None,
        source: Source | None = None,
    ) -> None:
        n_slots = as_count("n_slots", n_slots)
        factors = _checks.as_demands(demands, n_slots)
        _, n_demands, n_antennas, _ = factors.shape
        check_sizes(n_demands, n_antennas, n_slots, "users" if owners is None else "demands")
        if owners is not None:
            owners = _checks.as_labels("owners", owners, n_demands, "demand")
        users = np.arange(n_demands) if owners is None else owners
        n_users = int(users.max()) + 1
        if streams is not None and interference is None:
            interference = snr_targets(link, n_users)
        stated, layout = _streams.as_streams(
            (n_slots, n_antennas),
            users,
            streams,
            demand_streams,
            interference,
            n_streams,
            stream_antennas,
        )
        check_entries("The table of demands, slots and streams", (n_demands, n_slots, layout.count))
        self.__attrs_init__(  # type: ignore[attr-defined]
            demands=factors,
            n_slots=n_slots,
            priorities=as_priorities(priorities, n_users, n_slots, least=0),
            costs=_checks.as_costs(costs, n_slots, n_antennas, np.iscomplexobj(factors)),
            link=link,
            caps=caps or Constraints.none(n_antennas),
            rules=rules or Rules.none(n_users * n_slots),
            owners=owners,
            bundles=None
            if bundles is None
            else _checks.as_labels("bundles", bundles, n_users, "user"),
            phase_only=as_flag("phase_only", phase_only) or phase_bits is not None,
            phase_bits=_checks.as_phase_bits(phase_bits),
            error_radii=_checks.as_error_radii("error_radius", error_radii, factors, users),
            switches=switches,
            assignment=None if assignment is None else as_assignment(assignment, n_users, n_slots),
            source=source,
            decoding=decoding,
            **stated,
        )
        object.__setattr__(self, "_stream_layout", layout)
        heard = layout.heard(factors, n_slots)
        decisions = find_decisions(heard, self.priorities, self.owners, self.bundles)
        object.__setattr__(self, "_decisions", decisions)
        self._check_parts()
        if self.assignment is not None:
            self._leave_no_choice(self.assignment, heard)

    def _leave_no_choice(self, schedule: Array, heard: Array) -> None:
        """Put the schedule in place of the priorities and the rules, once it has met them."""
        in_reach = self._decisions.worst_by_user(heard)
        check_assignment(schedule, in_reach, self.priorities, self.rules, self.bundles)
        counts, served = read_only(schedule.sum(axis=1)), schedule[self._decisions.owners]
        decisions = find_decisions(served, counts, self.owners, self.bundles)
        object.__setattr__(self, "priorities", counts)
        object.__setattr__(self, "rules", Rules.none(schedule.size))
        object.__setattr__(self, "_decisions", decisions)

    def _check_parts(self) -> None:
        _streams.check_decoding(self)
        caps, switches = self.caps, self.switches
        if (
            caps.vectors.shape[1] != self.n_antennas
            or caps.weights.shape[1] != self.n_slots * len(caps.vectors)
            or self.rules.matrix.shape[1] != self.n_users * self.n_slots
        ):
            raise ValueError(
                "caps and rules belong to a formulation of other sizes. Add them anew with "
                "with_cap and with_rule."
            )
        if (caps.stream_weights is not None and caps.stream_weights.shape[1] != self.n_streams) or (
            switches is not None
            and (
                switches.antennas.shape[1] != self.n_antennas
                or switches.streams.shape[1] not in (1, self.n_streams)
            )
        ):
            raise ValueError(
                "The stream_weights or the switches are for another number of streams or antennas. "
                "Call with_streams before adding them."
            )
        if self.error_radii is not None and self.stream_antennas is not None:
            usable = self.demands * self._stream_layout.own_antennas[..., None]
            _checks.check_radii(self.error_radii, usable, self._decisions.owners)

    @property
    def n_users(self) -> int:
        """The number of users, M."""
        return len(self.priorities)

    @property
    def n_streams(self) -> int:
        """The number of beams in a slot, G."""
        return self._stream_layout.count

    @property
    def beam_shape(self) -> tuple[int, ...]:
        """The shape of the beamformers, which is (Q, N), or (Q, G, N) with streams."""
        if self.streams is None:
            return self.n_slots, self.n_antennas
        return self.n_slots, self.n_streams, self.n_antennas

    @property
    def decisions(self) -> Decisions:
        """Which demands are scheduled together.

        :meta private:
        """
        return self._decisions

    @property
    def stream_layout(self) -> Streams:
        """The streams as each demand hears them.

        :meta private:
        """
        return self._stream_layout

    @property
    def source(self) -> Source | None:
        """How a built-in problem made the demands from its channels.

        :meta private:
        """
        return self._source

    @property
    def n_antennas(self) -> int:
        """The number of antennas, N."""
        return self.demands.shape[2]

    @property
    def is_complex(self) -> bool:
        """Whether the beams are complex."""
        return self.demands.dtype.kind == "c"

    @property
    def reachable(self) -> Array:
        """Where a user can be served, shape (M, Q), bool.

        That is where its demand is not zero, or where a given ``assignment`` has it.
        """
        return self._decisions.reachable[self._decisions.of_users]

    def with_costs(self, costs: ArrayLike) -> "Formulation":
        """Replace the costs :math:`C_q`, given as for the constructor."""
        return attrs.evolve(self, costs=costs)

    def with_cap(
        self,
        limit: ArrayLike,
        *,
        antennas: ArrayLike | None = None,
        vectors: ArrayLike | None = None,
        matrix: ArrayLike | None = None,
        slots: ArrayLike | None = None,
        per_slot: bool = False,
        separately: bool = False,
        stream_weights: ArrayLike | None = None,
    ) -> "Formulation":
        """Limit a power: by default that of all antennas, summed over all slots and streams.

        Parameters
        ----------
        limit : float or array
            The most power allowed, which is positive. Infinity means no cap. An array has a slot
            axis if ``per_slot``, then an axis over the antennas or vectors if ``separately``.
        antennas : list of int, optional
            Count the power of these antennas only.
        vectors : array of shape (J, N) or (slots, J, N), optional
            Count ``abs(v.conj() @ w) ** 2`` for each row v instead. The link's convention does
            not apply here, so pass a channel of y = Hw conjugated.
        matrix : array of shape (N, N) or (slots, N, N), optional
            Count ``w.conj() @ matrix @ w`` instead. It must be positive semidefinite.
        slots : list of int, optional
            Count these slots only.
        per_slot : bool
            Make one cap for each slot, not one on their sum.
        separately : bool
            Make one cap for each antenna or vector, not one on their sum.
        stream_weights : array of shape (G,), optional
            What each stream's power counts, of any sign. By default each counts once. With
            ``[1, -1]`` and a limit of 1, a receiver with a noise of 1 hears stream 0 at an SINR of
            at most 1.
        """
        limits = as_positive("limit", limit, allow_infinite=True)
        scope = self._scope("with_cap", slots, per_slot, stream_weights)
        return self._with_powers(
            "with_cap", 1, limits, (antennas, vectors, matrix), scope, separately
        )

    def with_floor(
        self,
        limit: ArrayLike,
        *,
        antennas: ArrayLike | None = None,
        vectors: ArrayLike | None = None,
        matrix: ArrayLike | None = None,
        slots: ArrayLike | None = None,
        per_slot: bool = False,
        separately: bool = False,
        stream_weights: ArrayLike | None = None,
    ) -> "Formulation":
        """Require at least a power, such as towards a radar target or an energy harvester.

        The arguments are those of :meth:`with_cap`. A ``limit`` of zero means no floor. The power
        is summed over the streams, and the floor holds whatever the schedule is.
        """
        floors = as_real("limit", limit)
        if (floors < 0).any():
            raise ValueError(f"limit must not be negative, got {floors.min():g}. It is linear.")
        limits, counted = np.where(floors > 0, -floors, np.inf), (antennas, vectors, matrix)
        scope = self._scope("with_floor", slots, per_slot, stream_weights)
        return self._with_powers("with_floor", -1, limits, counted, scope, separately)

    def _scope(self, method: str, slots: Any, per_slot: bool, weights: Any) -> _stating.Scope:
        return _stating.Scope(
            as_indices("slots", slots, self.n_slots),
            self.n_slots,
            bool(per_slot),
            _stating.as_stream_weights(method, weights, self.n_streams),
            self.is_complex,
        )

    def _with_powers(
        self,
        method: str,
        sign: float,
        limits: Array,
        counted: tuple[Any, Any, Any],
        scope: _stating.Scope,
        separately: bool,
    ) -> "Formulation":
        if separately and counted[2] is not None:
            raise ValueError(
                f"{method}: separately=True goes with antennas or vectors, not matrix."
            )
        vectors = _stating.counted_vectors(method, *counted, len(scope.slots), self.n_antennas)
        caps = _stating.add_constraints(
            self.caps, f"{method}: limit", limits, vectors, sign, scope, separately=bool(separately)
        )
        return attrs.evolve(self, caps=caps)

    def with_constraint(
        self,
        matrix: ArrayLike,
        *,
        at_least: ArrayLike | None = None,
        at_most: ArrayLike | None = None,
        slots: ArrayLike | None = None,
        per_slot: bool = False,
        stream_weights: ArrayLike | None = None,
    ) -> "Formulation":
        """Bound ``w.conj() @ matrix @ w``, summed over slots and streams, for any Hermitian matrix.

        Parameters
        ----------
        matrix : array of shape (N, N) or (slots, N, N)
            A Hermitian matrix, which may be indefinite, or one for each slot.
        at_least, at_most : float or array
            The bounds, of any sign. Give the same value for both to state an equality. An array
            has one entry a slot, and needs ``per_slot``.
        slots : list of int, optional
            Count these slots only.
        per_slot : bool
            Make one constraint for each slot, not one on their sum.
        stream_weights : array of shape (G,), optional
            As for :meth:`with_cap`.
        """
        if at_least is None and at_most is None:
            raise ValueError("with_constraint needs at_least or at_most.")
        scope, caps = self._scope("with_constraint", slots, per_slot, stream_weights), self.caps
        vectors, signs = _stating.signed_vectors(
            matrix, len(scope.slots), self.n_antennas, self.is_complex
        )
        for name, value, sign in (("at_least", at_least, -1), ("at_most", at_most, 1)):
            if value is not None:
                limits = sign * as_real(name, value)
                caps = _stating.add_constraints(
                    caps, f"with_constraint: {name}", limits, vectors, sign * signs, scope
                )
        return attrs.evolve(self, caps=caps)

    def with_streams(
        self,
        streams: ArrayLike,
        *,
        interference: ArrayLike | None = None,
        n_streams: int | None = None,
        antennas: Any = None,
    ) -> "Formulation":
        r"""Give each slot G beams. A demand decodes one, and hears the rest as interference.

        The beamformers then have shape (Q, G, N), and demand i is met in slot q when

        .. math::

            w_{qg}^H H_{iq} w_{qg} \ge 1 + \sum_{k \ne g} t_{ik} \, w_{qk}^H H_{iq} w_{qk}

        where g is ``streams[i]`` and t is ``interference``. Costs, caps and floors count all the
        streams. This call replaces any streams that were stated before.

        Parameters
        ----------
        streams : array of shape (M,) or (D,)
            Each user's stream, counted from 0. Where users have several demands, each demand may
            name its own, as for a user who decodes two layers.
        interference : float or array of shape (M,), (D,), (M, G) or (D, G), optional
            The weight of the other streams. For an SINR target it is that target, linear, because
            the demands have been divided by it. By default it is the link's target, or 1. A table
            weighs each stream on its own, with 0 for one that is cancelled. Its entry for the
            demand's own stream is not used.
        n_streams : int, optional
            G, if there are further streams that nobody decodes, such as artificial noise.
        antennas : array of shape (G, N), bool, or one list of int for each stream, optional
            The antennas that each stream may use. Its beam is exactly zero on the others.
        """
        n_demands, by_demand = self.demands.shape[1], None
        if n_demands != self.n_users and np.size(streams) == n_demands:
            by_demand = _checks.as_labels("streams", streams, n_demands, "demand", allow_gaps=True)
            streams = by_demand[np.unique(self._decisions.owners, return_index=True)[1]]
        return attrs.evolve(
            self,
            streams=streams,
            demand_streams=by_demand,
            interference=interference,
            n_streams=n_streams,
            stream_antennas=antennas,
            decoding=None,
        )

    def with_error_radius(self, radius: ArrayLike) -> "Formulation":
        """Make each demand hold for every channel within this distance of the one given.

        Parameters
        ----------
        radius : float or array of shape (M,) or (D,)
            The largest norm of an error, in the units of ``demands``. For factors of higher rank
            it is the Frobenius norm. Each demand has an error of its own. Caps and floors hold for
            their vectors as given.
        """
        return attrs.evolve(self, error_radii=radius)

    def with_switches(
        self,
        antennas: Any = None,
        *,
        streams: Any = None,
        costs: ArrayLike = 0.0,
        weights: ArrayLike = 1.0,
        at_most: ArrayLike | None = None,
    ) -> "Formulation":
        """Add K switches, each of which turns a set of antennas on or off in each slot.

        A switch is on in a slot if any of its streams sends anything on any of its antennas. Sets
        may overlap. Phase-only beams have one amplitude on the antennas that are left on.

        Parameters
        ----------
        antennas : array of shape (K, N), bool, or one list of int for each switch, optional
            Each switch's antennas. By default there is one switch for each antenna.
        streams : array of shape (K, G), bool, or one list of int for each switch, optional
            Each switch's streams. By default it has all of them.
        costs : float or array of shape (K,)
            What a switch adds to the objective for each slot in which it is on.
        weights : float or array of shape (K,) or (J, K)
            What a switch that is on counts towards the limit, or towards each of J limits.
        at_most : float or array of shape (J,), optional
            The limit on that count, which holds in each slot.
        """
        switches = add_switches(
            self.switches,
            (self.n_streams, self.n_antennas),
            antennas=antennas,
            streams=streams,
            costs=costs,
            weights=weights,
            at_most=at_most,
        )
        return attrs.evolve(self, switches=switches)

    def with_bundles(self, bundles: ArrayLike) -> "Formulation":
        """Schedule the users of a bundle in the same slots, as many as its top priority asks for.

        Parameters
        ----------
        bundles : array of shape (M,)
            Each user's bundle, counted from 0.
        """
        return attrs.evolve(self, bundles=bundles)

    def with_assignment(self, assignment: ArrayLike) -> "Formulation":
        """Serve the users in exactly these slots, so that only the beams are left to choose.

        The schedule must meet the priorities, the rules and the bundles. It then takes the place
        of the first two: the new formulation has no rules, and its priorities are the schedule's
        counts. The bound counts all the interference within a slot.

        Parameters
        ----------
        assignment : array of shape (M, Q), bool
            True where a user is served, as in a result's ``assignment``.
        """
        if self.assignment is not None:
            given = as_assignment(assignment, self.n_users, self.n_slots)
            if (given != self.assignment).any():
                raise ValueError(
                    "This formulation has another assignment already. Call with_assignment on the "
                    "one without it."
                )
        return attrs.evolve(self, assignment=assignment)

    def with_phase_only(self, *, bits: int | None = None) -> "Formulation":
        """Give all entries of a beam one amplitude, which each beam may choose.

        Real demands make the beams real, so that only their signs are left to choose.

        Parameters
        ----------
        bits : int, optional
            Allow only the phases that are multiples of ``2 * pi / 2 ** bits``.
        """
        return attrs.evolve(self, phase_only=True, phase_bits=bits)

    def with_rule(
        self,
        *,
        users: ArrayLike | None = None,
        slots: ArrayLike | None = None,
        weights: ArrayLike = 1.0,
        at_least: ArrayLike | None = None,
        at_most: ArrayLike | None = None,
        per_user: bool = False,
        per_slot: bool = False,
    ) -> "Formulation":
        """Bound how often the named users are scheduled in the named slots.

        Parameters
        ----------
        users, slots : list of int, optional
            The users and the slots to count. By default all are counted.
        weights : float or array of shape (users,) or (users, slots)
            What each scheduled pair counts. Negative weights are allowed.
        at_least, at_most : float or array
            The bounds on the count. An array has a user axis if ``per_user``, then a slot axis if
            ``per_slot``.
        per_user, per_slot : bool
            Make one rule for each user, or each slot, not one on their sum.
        """
        rules = add_rules(
            self.rules,
            as_indices("users", users, self.n_users),
            as_indices("slots", slots, self.n_slots),
            self.n_slots,
            weights=weights,
            at_least=at_least,
            at_most=at_most,
            per_user=bool(per_user),
            per_slot=bool(per_slot),
        )
        return attrs.evolve(self, rules=rules)

    def gains(self, beamformers: Array) -> Array:
        """Each user's SNR or SINR over its target, shape (M, Q).

        A value of 1 or more means that the user meets its target. A user with several demands gets
        its worst, and under channel errors it is that of the worst channel.
        """
        return self._decisions.worst_by_user(demand_gains(self, stacked_beams(self, beamformers)))

    def cost(self, beamformers: Array) -> float:
        """The objective, with the costs of any switches, for beams of shape ``beam_shape``."""
        beams = stacked_beams(self, beamformers)
        return beam_cost(self, beams) + fixed_cost(self, beams)

    def violations(self, beamformers: Any, assignment: Any) -> list[str]:
        """Why beams and a schedule (M, Q) are infeasible. If they are feasible it is empty."""
        return find_faults(self, beamformers, assignment)

    def __repr__(self) -> str:
        return f"Formulation({describe(self)})"
