"""The options of ``mbqcqp solve``."""

import argparse
from collections.abc import Callable
from typing import Any

from mbqcqp.cli._arguments import types

# Each of these has a twin that takes dBm.
LIMITS = {
    "antenna_limit": "the most power of an antenna, in every slot",
    "slot_power_limit": "the most power of a slot",
    "cell_power_limit": "the most power of a cell, in every slot",
    "interference_limit": "the most power that a protected receiver gets, in every slot",
}
POWERS = LIMITS | {
    "power_budget": "the most power of all slots together; it may be left out where the limits "
    "bound the power",
    "circuit_power": "what a slot takes whatever it sends, for energy-efficiency",
}
RATE_OBJECTIVES = ("sum-rate", "max-min-rate", "proportional-fairness", "energy-efficiency")
OBJECTIVES = ("least-power", "max-min", *RATE_OBJECTIVES)


def add_seed_and_jobs(add: Callable[..., object], jobs: str) -> None:
    add("--seed", type=types.whole_number(0), default=0, metavar="S", help="(default 0)")
    add(
        "--jobs",
        type=types.job_count,
        default=1,
        metavar="J",
        help=f"{jobs}; -1 takes every core (default 1)",
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [--slots Q] [options]\n       %(prog)s --example [options]"
    add_problem_options(parser)
    parser.add_argument_group("a given schedule").add_argument(
        "--assignment",
        dest="given_assignment",
        metavar="FILE[:VARIABLE]",
        help="a mask of users by slots: serve the users exactly there, and find only the beams",
    )
    _method(parser)
    _outputs(parser)


def add_problem_options(parser: argparse.ArgumentParser) -> None:
    _channels(parser)
    _problem(parser)
    _objective(parser)


def _channels(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="channels as .npy, .npz, .mat, HDF5, .xlsx or text"
    )
    group = parser.add_argument_group(
        "channels", "Axes and indices count from zero, in the shape that 'mbqcqp inspect' shows."
    )
    add = group.add_argument
    add("--example", action="store_true", help="solve built-in channels, with no FILE")
    add("--variable", metavar="NAME", help="the array to read, such as H or data.H")
    add("--users-axis", type=int, metavar="K", help="by default the users are the rows")
    add("--antennas-axis", type=int, metavar="K", help="by default the antennas are the columns")
    add("--slots-axis", type=int, metavar="K", help="sub-bands: each slot has its own channels")
    add(
        "--subcarriers-axis",
        type=int,
        metavar="K",
        help="wideband users: one beam meets the target on every subcarrier",
    )
    add(
        "--receive-axis",
        type=int,
        metavar="K",
        help="users with several antennas, which use maximum-ratio combining",
    )
    add("--cells-axis", type=int, metavar="K", help="several cells or access points")
    add(
        "--covariances",
        action="store_true",
        help="the array holds one covariance matrix E[h h^H] a user",
    )
    add(
        "--index",
        type=types.index,
        metavar="I[,J...]",
        help="one realization along the remaining axes; without it, solve takes all as a batch",
    )
    add(
        "--columns",
        metavar="LIST",
        help="the columns that hold channels: numbers, ranges such as 2-5 or 2-, or names",
    )
    add(
        "--skip-unreachable",
        action="store_true",
        help="leave out users whose channel is zero or missing; the others keep their numbers",
    )

    add = parser.add_argument_group(
        "complex numbers stored as two parts",
        "The parts are real and imaginary, unless a unit makes them magnitude and phase.",
    ).add_argument
    add(
        "--parts",
        choices=("pairs", "halves"),
        help="pairs: re, im, re, im; halves: all real parts, then all imaginary parts",
    )
    add("--parts-axis", type=int, metavar="K", help="the axis of the parts (default: the columns)")
    add("--imag-variable", metavar="NAME", help="the variable of the second parts")
    add("--imag-file", metavar="FILE", help="the file of the second parts")
    add("--magnitude-unit", choices=("linear", "db"), help="the first parts are magnitudes")
    add("--phase-unit", choices=("radians", "degrees"), help="the second parts are phases")


def _problem(parser: argparse.ArgumentParser) -> None:
    values: dict[str, Any] = {"type": types.numbers, "metavar": "VALUES"}
    add = parser.add_argument_group(
        "problem",
        "VALUES is one number for all, a list such as 1,2,1, or @FILE or @FILE:VARIABLE.",
    ).add_argument
    add(
        "--slots",
        type=types.whole_number(1),
        metavar="Q",
        help="the number of slots (default 1; solve needs it for plain multicast)",
    )
    add("--priorities", **values, help="in how many slots each user is served (default 1)")
    add("--admit", type=types.whole_number(1), metavar="K", help="serve any K of the users")
    add("--groups", **values, help="each user's group, from 0; the groups of a slot interfere")
    add("--unicast", action="store_true", help="every user is a group of its own")
    add("--whole-groups", action="store_true", help="the users of a group share their slots")
    add("--max-users-per-group", **values, help="the most users of a group in a slot")
    add(
        "--cells",
        **values,
        help="each group's cell, or @FILE with a mask of groups by cells (default: all cells "
        "send to every group)",
    )
    add("--cell-costs", **values, help="what a cell adds to the power in a slot where it sends")
    add(
        "--common-snr-db",
        **values,
        help="add a common stream, which every user decodes first, at this SINR",
    )
    add(
        "--rate-splitting",
        action="store_true",
        help="add a common stream that carries a part of every group's message",
    )
    add(
        "--multi-user-mimo",
        action="store_true",
        help="with --receive-axis: each user gets several streams of its own data",
    )
    add(
        "--streams",
        type=types.whole_number(1),
        metavar="D",
        help="the most streams of such a user (default: as many as the antennas allow)",
    )
    add(
        "--error-radius",
        **values,
        help="the targets hold for every channel within this distance, in the channels' units",
    )
    add(
        "--max-active-antennas",
        type=types.whole_number(1),
        metavar="K",
        help="the most antennas that send in a slot",
    )
    add("--phase-only", action="store_true", help="all entries of a beam have one amplitude")
    add(
        "--phase-bits",
        type=types.whole_number(1),
        metavar="B",
        help="phases are multiples of 2 pi / 2^B; implies --phase-only",
    )
    add("--field", choices=("real", "complex"), help="of the beams (default: as the channels)")
    add("--slot-costs", **values, help="weights on the slots' powers")
    add("--max-users-per-slot", **values, help="the most users in a slot")

    units = parser.add_argument_group(
        "units", "With a noise power, the channels are raw and all powers are in watts."
    )
    noise, snr = units.add_mutually_exclusive_group(), units.add_mutually_exclusive_group()
    noise.add_argument("--noise", **values, help="each user's noise power, in watts")
    noise.add_argument("--noise-dbm", **values, help="the same in dBm")
    snr.add_argument("--snr", **values, help="each user's SNR or SINR target, linear (default 1)")
    snr.add_argument("--snr-db", **values, help="the same in dB")
    units.add_argument(
        "--convention",
        choices=("hHw", "Hw"),
        help="hHw: user i receives h_i^H w (default); Hw: y = H w, as most simulators write it",
    )

    limits = parser.add_argument_group("limits on power")
    for name in LIMITS:
        _add_power(limits, name, "VALUES")
    limits.add_argument(
        "--protected-channels",
        metavar="FILE[:VARIABLE]",
        help="channels of the receivers to protect: rows, or columns if the users are columns",
    )


def _add_power(group: Any, name: str, metavar: str) -> None:
    twins, kind = group.add_mutually_exclusive_group(), {"type": types.numbers, "metavar": metavar}
    twins.add_argument(types.flag(name), **kind, help=POWERS[name])
    twins.add_argument(types.flag(f"{name}_dbm"), **kind, help="the same in dBm")


def _objective(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("objective")
    group.add_argument(
        "--objective",
        choices=OBJECTIVES,
        metavar="NAME",
        help=f"one of {', '.join(OBJECTIVES)}; max-min raises all SNRs or SINRs by the largest "
        "common factor (default: least-power, or max-min with a budget)",
    )
    _add_power(group, "power_budget", "POWER")
    group.add_argument(
        "--weights", type=types.numbers, metavar="VALUES", help="what each group's rate counts"
    )
    group.add_argument(
        "--keep-targets",
        action="store_true",
        help="under an objective on the rates, scheduled users must still meet their targets",
    )
    _add_power(group, "circuit_power", "POWER")


def _method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        choices=("default", "paper"),
        help="paper: its relaxation through PICOS, then its Gaussian rounding",
    )
    add("--effort", choices=("low", "normal", "high"), help="of the default search")
    add(
        "--samples",
        type=types.whole_number(1),
        metavar="T",
        help="trials of the paper's rounding (default 1000)",
    )
    add("--exact", action="store_true", help="prove the optimum by branch-and-bound")
    add(
        "--gap",
        type=float,
        metavar="SHARE",
        help="as --exact, to within this share of the optimum (default 0.0001)",
    )
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="for each solve; then the best result so far is returned (default: none, or "
        "60 with --exact; inf lifts it)",
    )
    add_seed_and_jobs(add, "processes for a batch")


def add_report_options(add: Callable[..., object], saving: str) -> None:
    """What solve and evaluate both offer. ``saving`` says what ``--output`` does."""
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--per-user", action="store_true", help="add a table of each user's SNR, margin and slots")
    add("--output", action="append", default=[], metavar="FILE", help=f"{saving}; may be repeated")


def _outputs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "output", "In a batch, each realization's index is added to the names of --output."
    ).add_argument
    add_report_options(
        add,
        "save the result with its proof (.npz), the beams for MATLAB (.mat) or the schedule (.csv)",
    )
    add(
        "--plot",
        metavar="FILE",
        help="draw the schedule, the powers, the beam patterns and the bounds, or the ratios of a "
        "batch, as one .png, .pdf or .svg",
    )
    add(
        "--checkpoint",
        metavar="FOLDER",
        help="keep a batch's results in this folder, so that the same command resumes",
    )
    add("--overwrite", action="store_true", help="replace files that exist")
