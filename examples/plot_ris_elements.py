r"""
RIS with a precoder: power against the number of elements
=========================================================

A base station with 8 antennas serves 4 users at an SINR of 10 dB, helped by a reconfigurable
intelligent surface (RIS). :func:`~mbqcqp.optimize_ris` chooses the surface's phases and the
precoder together. Once the surface outweighs the direct path, twice the elements save about 5 dB.
With random phases, a doubling saves at most 3 dB on average, and the single draw here scatters
around that.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbqcqp as mb
from mbqcqp.studies import Rayleigh


def make_problem(channels):
    return mb.MultiGroupProblem(channels, groups=range(4), link=mb.LinkBudget(snr_db=10))


sizes = [8, 16, 32, 64, 128, 256, 512]
direct, reflected = Rayleigh().draw(4, 8, seed=1), Rayleigh().draw(4, sizes[-1], seed=2)
incident = 0.1 * Rayleigh().draw(sizes[-1], 8, seed=3)

powers = {"Random phases": [], "1 bit": [], "2 bits": [], "Continuous phases": []}
for size in sizes:
    links = direct, reflected[:, :size], incident[:size]
    # The channels' own phases are random, so a surface that is left alone has random ones.
    powers["Random phases"].append(mb.solve(make_problem(direct + links[1] @ links[2])).power)
    for name, bits in [("1 bit", 1), ("2 bits", 2), ("Continuous phases", None)]:
        design = mb.optimize_ris(make_problem, *links, bits=bits, effort="low")
        powers[name].append(design.result.power)

_, ax = plt.subplots(figsize=(7.2, 4), layout="constrained")
ax.axhline(10 * np.log10(mb.solve(make_problem(direct)).power), color="0.5", label="No surface")
for (name, line), marker in zip(powers.items(), "x^so"):
    ax.plot(sizes, 10 * np.log10(line), marker=marker, label=name)
ax.set_xscale("log", base=2)
ax.set_xticks(sizes, map(str, sizes))
ax.set(xlabel="Elements of the surface", ylabel="Transmit power over noise (dB)")
ax.legend()
plt.show()
