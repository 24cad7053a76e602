r"""
Movable antennas: positions from the power's gradient
=====================================================

Four users hear six antennas over five paths each, so that
:math:`h_{in} = \sum_p a_{ip} e^{j k_{ip} x_n}` for positions :math:`x_n` in wavelengths. Each
antenna may slide half a wavelength either way, so neighbours stay at least half a wavelength apart.
:meth:`~mbqcqp.Result.power_gradient` and the chain rule give SciPy the slope in the positions.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import mbqcqp as mb

rng, start, link = np.random.default_rng(0), 1.5 * np.arange(6), mb.LinkBudget(snr_db=10)
a = rng.normal(0, 0.3, (4, 5, 1, 2)) @ [1, 1j]  # (users, paths, 1)
k = 2 * np.pi * rng.uniform(-1, 1, a.shape)


def power(x):
    paths = a * np.exp(1j * k * x)
    result = mb.solve(mb.MultiGroupProblem(paths.sum(axis=1), range(4), link=link))
    dh_dx = (1j * k * paths).sum(axis=1)
    return result.power, (result.power_gradient().conj() * dh_dx).real.sum(axis=0)


best = minimize(power, start, jac=True, bounds=np.add.outer(start, [-0.5, 0.5]))
rows = {f"Fixed: power {power(start)[0]:.1f}": start, f"Moved: power {best.fun:.1f}": best.x}
_, ax = plt.subplots(figsize=(7.2, 2.4), layout="constrained")
ax.plot(list(rows.values()), list(rows), "v:", markersize=10)
ax.set(xlabel="Position (wavelengths)", ymargin=0.3)
plt.show()
