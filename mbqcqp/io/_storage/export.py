"""Results for other programs: a MATLAB file, and the schedule as CSV."""

import math
from typing import Any

import numpy as np

from mbqcqp.formulation._measures import fixed_cost
from mbqcqp.io._storage.atomic import FileName, atomic_write
from mbqcqp.problems._outline import user_groups
from mbqcqp.result.outcome import Outcome, as_outcome


def export_mat(result: Outcome, path: FileName, *, overwrite: bool = False) -> None:
    """Write the beams, the schedule and the figures of a result as a MATLAB v5 file.

    ``W`` has one column a slot, so that ``H * W`` is what the users receive under y = Hw. With
    groups it has one column a group and one page a slot. The file holds neither the problem nor
    the proof; :func:`save_result` keeps those. An RIS or hybrid design adds its phases, and users
    with several streams add ``combiners`` and ``stream_sinrs``.

    The parameters and errors are those of :func:`save_result`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import scipy.io
    >>> import mbqcqp as mb
    >>> from mbqcqp.io import export_mat
    >>> result = mb.Solver().solve(mb.TwoSlotProblem([[1, 1j, 0]]), seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "beams.mat")
    ...     export_mat(result, path)
    ...     scipy.io.loadmat(path)["W"].shape
    (3, 2)
    """
    from scipy.io import savemat  # slow to import

    readings = as_outcome("result", result)._readings
    formulation, link = readings.formulation, readings.formulation.link
    variables: dict[str, Any] = {
        "W": readings.beamformers.T,
        "beamformers": readings.beamformers,
        "assignment": readings.spread(readings.assignment, False),
        "power": formulation.cost(readings.beamformers),
        "slot_powers": readings.slot_powers,
        "snr_db": readings.spread(readings.user_snr_db, np.nan),
        "margin_db": readings.spread(readings.margin_db, np.nan),
        "convention": "hHw" if link is None else link.convention,
        "status": result.status.value,
        **result._figures(),
    }
    if (groups := user_groups(formulation)) is not None:
        variables["groups"] = readings.spread(groups.astype(float), np.nan)
        variables["group_powers"] = readings.beam_powers.sum(axis=0)
    if result.combiners is not None:
        variables |= {"combiners": result.combiners, "stream_sinrs": result.stream_sinrs}
    if formulation.switches is not None:
        variables["active_antennas"] = readings.active_antennas.T
        variables["fixed_costs"] = fixed_cost(formulation, readings.beams)
    if readings.power_dbm is not None:
        variables["power_dbm"] = readings.power_dbm
    if len(readings.skipped_users):
        variables["skipped_users"] = readings.skipped_users
    with atomic_write(path, overwrite=overwrite) as file:
        savemat(file, variables, oned_as="column")


def export_schedule(result: Outcome, path: FileName, *, overwrite: bool = False) -> None:
    """Write the schedule as CSV: one row a user, with its slots, its SNR and its margin.

    The SNR is that of the user's worst slot, or of its best slot if it is not served. It is left
    empty where the user receives nothing. With groups it is the SINR, and a last column has the
    user's group. A wideband user has that of its worst subcarrier.

    The parameters and errors are those of :func:`save_result`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import mbqcqp as mb
    >>> from mbqcqp.io import export_schedule
    >>> problem = mb.MultiSlotProblem([[1.0], [10.0]], n_slots=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "schedule.csv")
    ...     export_schedule(mb.Solver().solve(problem, seed=0), path)
    ...     print(path.read_text())
    user,slot_0,snr_db,margin_db
    0,1,0.000000,0.000000
    1,1,20.000000,20.000000
    """
    readings = as_outcome("result", result)._readings
    served, groups = readings.spread(readings.assignment, False), user_groups(readings.formulation)
    columns = {
        "user": map(str, range(len(served))),
        **{f"slot_{q}": map(str, slot.astype(int)) for q, slot in enumerate(served.T)},
        "snr_db": map(_cell, readings.spread(readings.user_snr_db, np.nan)),
        "margin_db": map(_cell, readings.spread(readings.margin_db, np.nan)),
    }
    if groups is not None:
        columns["group"] = map(str, readings.spread(groups.astype(str), ""))
    with atomic_write(path, overwrite=overwrite) as file:
        file.writelines(f"{','.join(row)}\n".encode() for row in [columns, *zip(*columns.values())])


def _cell(decibels: float) -> str:
    # A spreadsheet would take "-inf" for a formula. Adding zero turns -0.0 into 0.0.
    return f"{round(decibels, 6) + 0.0:.6f}" if math.isfinite(decibels) else ""
