"""The commands in the manual run, and print what it shows."""

import argparse
import doctest
import glob
import pathlib
import re
import shlex
import textwrap

import attrs
import numpy as np
import pytest

from mbqcqp.cli._commands import build_parser
from mbqcqp.studies._reproduction import _experiment

ROOT = pathlib.Path(__file__).parents[2]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def page(name):
    return (ROOT / "docs" / f"{name}.rst").read_text(encoding="utf-8")


def commands(text):
    """Each command of the console blocks, with the output that is shown for it."""
    for block in re.findall(r"\.\. code-block:: console\n\n((?:   .*\n)+)", text):
        for entry in re.split(r"(?m)^\$ ", textwrap.dedent(block).replace("\\\n", ""))[1:]:
            line, _, shown = entry.partition("\n")
            words = shlex.split(line)
            yield [name for word in words for name in sorted(glob.glob(word)) or [word]], shown


@pytest.fixture
def small_experiment(monkeypatch):
    one_each = dict.fromkeys(("real", "complex"), (1, 1, 1))
    exact = attrs.evolve(_experiment.QUICK.exact, gap=0.5)
    plan = _experiment.Plan(n_draws=2, n_exact=one_each, exact=exact)
    monkeypatch.setattr(_experiment, "QUICK", plan)
    monkeypatch.setattr(_experiment, "_ANTENNAS", (4,))


@pytest.mark.parametrize("name", ["command", "results"])
def test_page(run, small_experiment, name):
    examples = doctest.DocTestParser().get_doctest(page(name), {"__name__": name}, name, None, 0)
    assert doctest.DocTestRunner(optionflags=FLAGS).run(examples).failed == 0
    n_commands = 0
    for (program, *words), shown in commands(page(name)):
        assert program == "mbqcqp"
        out = run(words, warns="Skipped").out
        assert doctest.OutputChecker().check_output(shown or "...", out, FLAGS), out
        n_commands += 1
    assert n_commands == page(name).count("$ mbqcqp") > 0


def test_the_manual_names_exactly_the_options_that_exist():
    [subparsers] = [a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)]
    parsers = subparsers.choices.values()
    options = {flag for parser in parsers for flag in parser._option_string_actions} - {"-h"}
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", page("command"))) == options


def test_the_manual_names_every_key_and_array(run):
    for key in run(
        "solve --example --json --power-budget 1 --groups 0,0,0,0,0,0,0,0,0,1 --phase-only"
    ).json():
        assert f"``{key}``" in page("command")
    for path in (ROOT / "tests" / "data").glob("result_v*.npz"):
        with np.load(path) as file:
            assert not [key for key in file if f"``{key}``" not in page("formats")]
