"""The paper's problem P2."""

import attrs

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.problems._channels import channel_matrix
from mbqcqp.problems._options import (
    ProblemWithOptions,
    one_slot_by_default,
    slot_count,
    whole_numbers,
)


@open_to_subclasses
@one_slot_by_default
@attrs.frozen(eq=False, repr=False, slots=False)
class MultiSlotProblem(ProblemWithOptions):
    r"""Multicast one message to each user in enough of Q slots, at the least total power.

    The beamformers have shape (Q, N), and with the binary schedule :math:`\beta` they solve

    .. math::

        \min \sum_q \|w_q\|^2 \quad \text{subject to} \quad
        |h_i^H w_q|^2 \ge \gamma_i \sigma_i^2 \beta_{iq}, \quad \sum_q \beta_{iq} \ge P_i

    for the target :math:`\gamma_i` and the noise :math:`\sigma_i^2` of ``link``, which are 1
    without it. :math:`P_i` is the user's priority.

    All options from ``field`` to ``assignment`` are shared by every built-in problem and
    combine freely. Limits on a power are linear, and in watts if the link has a noise power.

    Parameters
    ----------
    channels : array of shape (M, N)
        The channels, with one row a user. They are raw if ``link`` is given, and otherwise already
        divided by the square root of noise times target.
    n_slots : int
        The number of time slots. By default there is one.
    priorities : int or array of shape (M,)
        The number of slots in which each user must be served, from 1 to Q.
    field : {"real", "complex"}, optional
        Whether the beams are real or complex. By default it follows the dtype of the channels.
    link : LinkBudget, optional
        The noise, the SNR targets and the convention of raw channels.
    antenna_limit : float or array of shape (N,), optional
        The most power that each antenna may send in a slot, ``abs(w_q[n]) ** 2``.
    slot_power_limit : float or array of shape (Q,), optional
        The most power that the whole array may send in a slot, ``norm(w_q) ** 2``.
    protected_channels : array of shape (J, N) or (Q, J, N), optional
        The channels g of receivers to protect, in the convention of ``channels``. The noise and
        the SNR targets do not scale them.
    interference_limit : float or array of shape (J,), optional
        The most power that each protected receiver may get in a slot, ``abs(g.conj() @ w_q) ** 2``.
    max_users_per_slot : int or array of shape (Q,), optional
        The most users that may be scheduled in a slot.
    slot_costs : float or array of shape (Q,), optional
        The positive weights of the slots' powers in the objective. By default they are 1.
    phase_only : bool
        Whether all entries of a beam must have one amplitude, as on an analog array. Each beam
        chooses its own amplitude. The beams are then complex unless ``field`` is ``"real"``.
    phase_bits : int, optional
        With b bits, the phases are multiples of ``2 * pi / 2 ** b``. It implies ``phase_only``.
    error_radius : float or array of shape (M,), optional
        Every target must hold for every channel within this distance of the one given, in the
        units of ``channels``. A result's ``snr_db`` is then the worst case.
    max_active_antennas : int, optional
        The most antennas that may send in each slot. The solver chooses which.
    assignment : array of shape (M, Q), bool, optional
        The schedule, if it is given and only the beams are to be found. It must meet the
        priorities and the other options. With ``priorities=0`` it may leave users out.

    Examples
    --------
    >>> import numpy as np
    >>> import mbqcqp as mb
    >>> problem = mb.MultiSlotProblem(np.eye(3), n_slots=4, priorities=[1, 2, 3])
    >>> round(mb.Solver().solve(problem, seed=0).power, 6)
    6.0
    """

    channels: Array = attrs.field(converter=channel_matrix)
    n_slots: int = attrs.field(converter=slot_count)
    priorities: Array = attrs.field(default=1, converter=whole_numbers, kw_only=True)

    def _bare_formulation(self) -> Formulation:
        return self._from_factors(self.channels[None, :, :, None], self.n_slots, self.priorities)
