"""List the variables of a channel file, with their shapes and types."""

import argparse

import attrs

from mbqcqp.cli._console import Exit, show, show_json
from mbqcqp.io import inspect_file

SUMMARY = "list the variables of a channel file"


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=".npy, .npz, .mat, HDF5 or text")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(options: argparse.Namespace) -> Exit:
    contents = inspect_file(options.file)
    if options.json:
        show_json(attrs.asdict(contents))
    else:
        show(str(contents))
    return Exit.OK
