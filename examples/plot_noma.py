r"""
NOMA: a near user who cancels the far user's stream
===================================================

In non-orthogonal multiple access (NOMA), the near user decodes the far user's stream
:math:`w_f`, takes it off, and then hears its own stream :math:`w_n` without interference. With a
noise power of 1, that makes three :ref:`demands <streams>`, of which the near user owns two:

.. math::

    \frac{|h_f^H w_f|^2}{1 + |h_f^H w_n|^2} \ge \gamma_f, \qquad
    |h_n^H w_n|^2 \ge \gamma_n, \qquad
    \frac{|h_n^H w_f|^2}{1 + |h_n^H w_n|^2} \ge \gamma_f
"""

import matplotlib.pyplot as plt
import numpy as np

import mbqcqp as mb


class NomaPair(mb.Problem):
    def __init__(self, channels, link):  # The far user comes first.
        self.channels, self.link = channels, link

    def formulate(self):
        far, near = self.link.normalize(self.channels)
        far_target, near_target = np.broadcast_to(self.link.snr, 2)
        demands = [far, near, near * np.sqrt(near_target / far_target)]
        pair = mb.Formulation(demands=demands, owners=[0, 1, 1], link=self.link)
        weights = [[0, far_target], [0, 0], [0, far_target]]  # (demands, streams)
        return pair.with_streams([0, 1, 0], interference=weights)


# %%
# A linear array of four antennas serves a far user at 3 dB, and a near user, whose channel is 10 dB
# stronger, at 10 dB. NumPy checks the three SINRs at each angle between them. NOMA needs less power
# than space-division multiple access (SDMA) while the array can hardly tell the two apart.

link = mb.LinkBudget(snr_db=[3, 10])
angles, noma, sdma = np.arange(2, 31, 2), [], []
for angle in angles:
    steering = np.exp(1j * np.pi * np.outer(np.sin(np.radians([0, angle])), np.arange(4)))
    h = np.sqrt([[1], [10]]) * steering
    noma.append(mb.solve(NomaPair(h, link), seed=0))
    sdma.append(mb.solve(mb.MultiGroupProblem(h, [0, 1], link=link), seed=0))
    far, near = abs(h.conj() @ noma[-1].beamformers[0].T) ** 2  # what each gets of the two streams
    sinr = [far[0] / (1 + far[1]), near[1], near[0] / (1 + near[1])]
    np.testing.assert_array_less([3, 10, 3], 10 * np.log10(sinr) + 1e-6)
print(f"NOMA's power is at most {max(one.ratio for one in noma):.3f} times its proved bound")

_, ax = plt.subplots(figsize=(7.2, 4), layout="constrained")
for name, results in {"NOMA": noma, "SDMA": sdma}.items():
    ax.plot(angles, 10 * np.log10([one.power for one in results]), "o-", label=name)
ax.set(xlabel="Angle between the users (degrees)", ylabel="Transmit power over noise (dB)")
ax.legend()
plt.show()
