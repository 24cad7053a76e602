r"""
Secure multicast with artificial noise
======================================

A message :math:`w_0` must reach every user at its SINR target, while no eavesdropper hears it at an
SINR above :math:`\rho`. A second beam :math:`w_1` sends artificial noise, which nobody decodes. For
an eavesdropper whose channel, divided by the square root of its noise power, is :math:`e`, the
limit is a cap with weights on the :ref:`streams <secure>`:

.. math::

    |e^H w_0|^2 - \rho \, |e^H w_1|^2 \le \rho
"""

import matplotlib.pyplot as plt
import numpy as np

import mbqcqp as mb


class SecureMulticast(mb.MultiSlotProblem):
    def __init__(self, channels, *, eavesdroppers, leak_db, link, **options):
        super().__init__(channels, link=link, **options)
        self.eavesdroppers, self.rho = eavesdroppers, 10 ** (leak_db / 10)

    def formulate(self):
        noisy = super().formulate().with_streams([0] * self.n_users, n_streams=2)
        # The eavesdroppers have the users' noise and convention, but not their target.
        link = mb.LinkBudget(noise=self.link.noise, convention=self.link.convention)
        each = {"vectors": link.normalize(self.eavesdroppers), "separately": True, "per_slot": True}
        return noisy.with_cap(self.rho, stream_weights=[1, -self.rho], **each)


# %%
# A linear array of eight antennas serves two users at 10 dB. Each has an eavesdropper on either
# side, who may get at most 0 dB. NumPy checks both.


def steering(degrees):
    return np.exp(1j * np.pi * np.outer(np.sin(np.radians(degrees)), np.arange(8)))


users, spies = [-30, 20], [-38, -22, 12, 28]
link = mb.LinkBudget(snr_db=10)
problem = SecureMulticast(steering(users), eavesdroppers=steering(spies), leak_db=0, link=link)
result = mb.solve(problem, seed=0)
beams = result.beamformers[0]


def sinr_db(degrees):
    message, noise = abs(beams @ steering(degrees).conj().T) ** 2
    return 10 * np.log10(message / (1 + noise))


np.testing.assert_array_less(10 - 1e-6, sinr_db(users))
np.testing.assert_array_less(sinr_db(spies), 1e-6)
print(f"power {result.power:.2f}, lower bound {result.lower_bound:.2f}")
print(f"artificial noise takes {np.linalg.norm(beams[1]) ** 2 / result.power:.0%} of the power")

sweep = np.linspace(-90, 90, 1441)
_, (top, bottom) = plt.subplots(2, figsize=(7.2, 5), sharex=True, layout="constrained")
for name, beam in zip(["Message", "Artificial noise"], beams):
    top.plot(sweep, 20 * np.log10(abs(steering(sweep).conj() @ beam)), label=name)
top.set(ylim=(-20, 15), ylabel="Power over noise (dB)")
bottom.plot(sweep, sinr_db(sweep), color="0.4")
bottom.plot(users, sinr_db(users), "go", label="Users")
bottom.plot(spies, sinr_db(spies), "rv", label="Eavesdroppers")
bottom.set(xlim=(-90, 90), ylim=(-20, 15), xticks=range(-90, 91, 30))
bottom.set(xlabel="Angle from broadside (degrees)", ylabel="SINR of the message (dB)")
for ax in (top, bottom):
    ax.legend(loc="upper right")
plt.show()
