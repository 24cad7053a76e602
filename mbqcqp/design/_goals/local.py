"""The local optimum nearest to the last beams, which takes any problem, and its slopes."""

import numpy as np

from mbqcqp._support.linalg import adjoint
from mbqcqp._support.validation import Array
from mbqcqp.design._shifters import Slopes, Solved
from mbqcqp.formulation import Formulation
from mbqcqp.result._gradient import channel_gradient
from mbqcqp.rounders._polish.point import Effort
from mbqcqp.rounders._stationary import Stationary

# The multipliers are then good to three or four digits, which is enough to steer by.
STEERING = Effort(1e-7, 40, 1.0)
# Under channel errors the tolerance also ends the rounds of worst channels, which are slow.
ROBUST_STEERING = Effort(1e-4, 40, 1.0)


def steering_effort(formulation: Formulation) -> Effort:
    return STEERING if formulation.error_radii is None else ROBUST_STEERING


def slopes_at(
    formulation: Formulation, point: Stationary, n_antennas: int, solved: Solved, per: float
) -> Slopes:
    """The Lagrangian's slopes on the true antennas, over its change ``per`` unit of level."""
    in_demands = channel_gradient(formulation, point).swapaxes(2, 3)[:, :, :n_antennas]
    in_vectors = cap_gradient(formulation, point.beams, point.cap_multipliers)[:, :n_antennas]
    return Slopes(solved, in_demands / per, in_vectors / per, point.cost_multiplier / per)


def cap_gradient(formulation: Formulation, beams: Array, multipliers: Array) -> Array:
    """Each term ``|v^H w|^2`` of a cap adds its price times ``2 w w^H v``."""
    caps = formulation.caps
    if not len(caps):
        return np.zeros((0, formulation.n_antennas))
    shares = np.ones((len(caps), 1)) if caps.stream_weights is None else caps.stream_weights
    prices = caps.weights.T @ (multipliers[:, None] * shares)
    prices = prices.reshape(len(beams), len(caps.vectors), -1)
    return 2 * (prices * (caps.vectors @ adjoint(beams)) @ beams).sum(axis=0)
