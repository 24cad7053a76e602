"""
Multibeam satellite: which users share a frame
==============================================

A satellite has seven spot beams on one frequency, and each beam sends a frame to three of its
twelve users at a time. The schedule and the precoders are chosen together, so that the worst user's
SINR is as high as the feeds' amplifiers allow. See :doc:`../models/frames`.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import jv

import mbqcqp as mb

# Places are complex numbers, in units of a beam's 3 dB radius.
rng, groups = np.random.default_rng(1), np.arange(84) // 12
centres = np.append(0, np.sqrt(3) * np.exp(1j * np.pi / 3 * np.arange(6)))
places = centres[groups] + np.sqrt(rng.random(84)) * np.exp(2j * np.pi * rng.random(84))
u = 2.07123 * abs(places[:, None] - centres)
channels = 1.5 * (jv(1, u) / (2 * u) + 36 * jv(3, u) / u**3) + 0j

problem = mb.MultiGroupProblem(channels, groups, 4, max_users_per_group=3, antenna_limit=20)
in_turn = np.eye(4, dtype=bool)[np.arange(84) % 4]
results = {
    "Round-robin": mb.maximize_margin(problem.formulate().with_assignment(in_turn), seed=0),
    "Scheduled": mb.maximize_margin(problem, seed=0),
}

# %%
# The search puts a beam's nearby users into one frame, and keeps those who face each other across a
# border apart.

figure, axes = plt.subplots(1, 2, figsize=(7.2, 4), layout="constrained")
for ax, (name, result) in zip(axes, results.items()):
    for centre in centres:
        ax.add_patch(plt.Circle((centre.real, centre.imag), 1, fill=False, color="0.7"))
    for frame, (served, marker) in enumerate(zip(result.assignment.T, "os^D")):
        ax.plot(places[served].real, places[served].imag, marker, ms=5, label=f"Frame {frame}")
    ax.set(title=f"{name}: worst SINR {10 * np.log10(result.margin):.1f} dB", aspect="equal")
    ax.set_axis_off()
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
plt.show()
