"""The subcommands, and the options of the small ones."""

import argparse
from collections.abc import Callable
from typing import NamedTuple

from mbqcqp.cli._arguments import solve


class Subcommand(NamedTuple):
    # The module whose `run` does the work, imported only once the options are sound.
    module: str
    add_options: Callable[[argparse.ArgumentParser], None]
    summary: str
    description: str


def _evaluate(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE --beams FILE[:VARIABLE] [options]"
    add = parser.add_argument_group("beams").add_argument
    add(
        "--beams",
        required=True,
        metavar="FILE[:VARIABLE]",
        help="the beams to judge; by default the variable W, beamformers, or the only array",
    )
    add(
        "--beams-layout",
        choices=("columns", "rows"),
        help="columns: antennas by groups by slots, as in an export's W; rows: the reverse "
        "(default: whichever fits)",
    )
    add(
        "--assignment",
        metavar="FILE[:VARIABLE]",
        help="the schedule, as users by slots (default: the one that suits the beams best)",
    )
    add(
        "--tolerance",
        type=float,
        metavar="SHARE",
        help="by which a target or a limit may be missed (default 0.0001)",
    )
    solve.add_problem_options(parser)
    parser.set_defaults(given_assignment=None)
    add = parser.add_argument_group("output").add_argument
    solve.add_report_options(add, "save the rescaled beams as .npz, .mat or .csv, as solve does")
    add("--overwrite", action="store_true", help="replace files that exist")


def _inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=".npy, .npz, .mat, HDF5, .xlsx or text")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _verify(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="RESULT.npz", help="from solve --output")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _reproduce(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folder",
        nargs="?",
        default="reproduction",
        metavar="FOLDER",
        help="where to write (default: reproduction)",
    )
    add("--quick", action="store_true", help="a few draws a cell, in place of 300")
    solve.add_seed_and_jobs(add, "processes")


SUBCOMMANDS = {
    "solve": Subcommand(
        "mbqcqp.cli._solve",
        solve.add_options,
        "solve a channel file or the built-in example",
        "Find beams and a schedule for the channels in a file, with a proved bound: for the least "
        "power, the largest common margin, or an objective on the rates.",
    ),
    "evaluate": Subcommand(
        "mbqcqp.cli._evaluate",
        _evaluate,
        "hold your own beams against a problem and its bound",
        "Judge the beams in a file: each user's SINR, what is violated, the power or another "
        "objective, and its proved bound. For the power it also gives the least at which the same "
        "directions are feasible.",
    ),
    "inspect": Subcommand(
        "mbqcqp.cli._inspect",
        _inspect,
        "list the variables of a channel file",
        "List the variables of a channel file with their shapes and types, and show how the "
        "columns of a table would be read.",
    ),
    "verify": Subcommand(
        "mbqcqp.cli._verify",
        _verify,
        "recheck the beams and the bound of saved results",
        "Check saved results from their files alone: that the beams are feasible, that they reach "
        "the stored value, and that the stored proof gives the stored bound. No optimiser runs.",
    ),
    "reproduce": Subcommand(
        "mbqcqp.cli._reproduce",
        _reproduce,
        "make the paper's tables and figures",
        "Repeat the paper's experiment: Tables 3 and 4 and Figures 1 to 4, with the default "
        "solver and the optimum beside the paper's method. Every solve is stored, so running it "
        "again resumes.",
    ),
}
