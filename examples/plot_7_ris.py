r"""
RIS with one source antenna: a bound over all phases
====================================================

A source with one antenna multicasts with power :math:`p`, helped by a reconfigurable intelligent
surface (RIS) of N elements. User :math:`i` receives
:math:`\sqrt{p}\,(d_i + \sum_n c_{in} e^{j\theta_n})`, where :math:`d_i` is the direct path and
:math:`c_{in}` the path through element :math:`n`. That is a phase-only beam of N + 1 entries, whose
last entry is the source's own amplitude. Dividing the cost by N + 1 makes it :math:`p`.

Stated in this way, the result's bound holds for all phases of the surface. For a source with
several antennas, use :func:`~mbqcqp.optimize_ris`, whose bound holds for the chosen phases only;
see :doc:`../models/ris`.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbqcqp as mb
from mbqcqp.studies import Rayleigh


class RisProblem(mb.Problem):
    def __init__(self, cascaded, direct, link):
        self.paths, self.link = np.column_stack([cascaded, direct]).astype(complex), link

    def formulate(self):
        demands, cost = self.link.normalize(self.paths), 1 / self.paths.shape[1]
        formulation = mb.Formulation(demands=demands, n_slots=1, costs=cost, link=self.link)
        return formulation.with_phase_only()

    def reflections(self, result):
        beam = result.beamformers[0]
        return beam[:-1] / beam[-1]


# %%
# Six users need 10 dB. For each size of the surface, NumPy checks that the elements only turn the
# phase, and that every user is served.

direct, cascaded = Rayleigh().draw(6, 1, seed=1)[:, 0], 0.1 * Rayleigh().draw(6, 64, seed=2)
link = mb.LinkBudget(snr_db=10, convention="Hw")
sizes, results = [4, 8, 16, 32, 64], []
for size in sizes:
    problem = RisProblem(cascaded[:, :size], direct, link)
    result = mb.solve(problem, seed=0)
    reflections = problem.reflections(result)
    snr = result.power * abs(direct + cascaded[:, :size] @ reflections) ** 2
    np.testing.assert_allclose(abs(reflections), 1)
    np.testing.assert_array_less(10 - 1e-6, snr)
    print(f"{size:2} elements: power {result.power:.3g}, worst {10 * np.log10(snr.min()):.2f} dB")
    results.append(result)

_, ax = plt.subplots(figsize=(7.2, 4), layout="constrained")
ax.axhline(10 * np.log10(10 / min(abs(direct) ** 2)), color="0.5", label="No surface")
ax.plot(sizes, 10 * np.log10([one.power for one in results]), "o-", label="With the surface")
ax.plot(sizes, 10 * np.log10([one.lower_bound for one in results]), ".--", label="Proved bound")
ax.set(xlabel="Elements of the surface", ylabel="Source power over noise (dB)", xticks=sizes)
ax.legend()
plt.show()
