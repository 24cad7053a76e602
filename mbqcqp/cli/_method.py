"""From options to a solver."""

import argparse

from mbqcqp.cli import _values
from mbqcqp.exact import ExactSolver
from mbqcqp.relaxations import PicosSDPRelaxation
from mbqcqp.relaxations.picos_sdp import require_picos
from mbqcqp.rounders import AnnealingRounder, GaussianRounder
from mbqcqp.solver import Solver


def make_solver(options: argparse.Namespace) -> Solver | ExactSolver:
    if options.method != "paper":
        _values.refuse(options, "samples", reason="goes with --method paper")
    if options.exact:
        others = ["effort", "power_budget", "power_budget_dbm"]
        others += ["method"] if options.method == "paper" else []
        _values.refuse(options, *others, reason="does not go with --exact")
        return ExactSolver(**_values.given(options, "gap", "time_limit"))
    _values.refuse(options, "gap", reason="goes with --exact")
    if options.method == "paper":
        _values.refuse(options, "effort", reason="does not go with --method paper")
        require_picos()
        trials = {} if options.samples is None else {"n_samples": options.samples}
        return Solver(
            relaxation=PicosSDPRelaxation(),
            rounder=GaussianRounder(**trials),
            time_limit=options.time_limit,
        )
    rounder = AnnealingRounder(**_values.given(options, "effort"))
    return Solver(rounder=rounder, time_limit=options.time_limit)
