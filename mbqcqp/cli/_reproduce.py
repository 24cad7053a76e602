"""Repeat the paper's experiment: Tables 3 and 4 and Figures 1 to 4, with the default solver and
the optimum beside the paper's method. Every solve is stored, so running it again resumes.
"""

import argparse

from mbqcqp import studies
from mbqcqp.cli import _interrupts, _report, _values
from mbqcqp.cli._console import Exit, complain, show

SUMMARY = "make the paper's tables and figures"


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folder",
        nargs="?",
        default="reproduction",
        metavar="FOLDER",
        help="where to write (default: reproduction)",
    )
    add("--quick", action="store_true", help="a few draws a cell, in place of 300")
    add("--seed", type=_values.whole_number(0), default=0, metavar="S", help="(default 0)")
    add(
        "--jobs",
        type=_values.job_count,
        default=1,
        metavar="J",
        help="processes; -1 takes every core (default 1)",
    )


def run(options: argparse.Namespace) -> Exit:
    try:
        _interrupts.start_workers(options.jobs)
        paths = studies.reproduce(
            options.folder, quick=options.quick, seed=options.seed, n_jobs=options.jobs
        )
    except KeyboardInterrupt:
        complain("interrupted; run the same command again to resume")
        return Exit.INTERRUPTED
    texts = [path.read_text(encoding="utf-8") for path in paths if path.suffix == ".rst"]
    show("\n".join([*texts, _report.line("Saved", ", ".join(map(str, paths)))]))
    return Exit.OK
