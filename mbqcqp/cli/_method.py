"""From options to a solver."""

import argparse

from mbqcqp.cli import _values
from mbqcqp.exact import ExactSolver
from mbqcqp.relaxations import PicosSDPRelaxation
from mbqcqp.rounders import AnnealingRounder, GaussianRounder
from mbqcqp.solver import Solver


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        choices=("default", "paper"),
        help="paper: its relaxation through PICOS, then its Gaussian rounding",
    )
    add("--effort", choices=("low", "normal", "high"), help="of the default search")
    add(
        "--samples",
        type=_values.whole_number(1),
        metavar="T",
        help=f"trials of the paper's rounding (default {GaussianRounder().n_samples})",
    )
    add("--exact", action="store_true", help="prove the optimum by branch-and-bound")
    add(
        "--gap",
        type=float,
        metavar="SHARE",
        help=f"end --exact within this share of the optimum (default {ExactSolver().gap:g})",
    )
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="for each solve; then the best result so far is returned (default: none, or "
        f"{ExactSolver().time_limit:g} with --exact; inf lifts it)",
    )
    add("--seed", type=_values.whole_number(0), default=0, metavar="S", help="(default 0)")
    add(
        "--jobs",
        type=_values.job_count,
        default=1,
        metavar="J",
        help="processes for a batch; -1 takes every core (default 1)",
    )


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
        trials = {} if options.samples is None else {"n_samples": options.samples}
        return Solver(
            relaxation=PicosSDPRelaxation(),
            rounder=GaussianRounder(**trials),
            time_limit=options.time_limit,
        )
    rounder = AnnealingRounder(**_values.given(options, "effort"))
    return Solver(rounder=rounder, time_limit=options.time_limit)
