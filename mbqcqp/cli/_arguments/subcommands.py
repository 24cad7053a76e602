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
        "Find beams and a schedule of least power for the channels in a file, with a proved bound.",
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
        "Check saved results from their files alone: that the beams are feasible, that they cost "
        "the stored power, and that the stored proof gives the stored bound. No optimiser runs.",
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
