"""The examples of the README and the manual run, and print what they show."""

import builtins
import doctest
import importlib
import re
import shlex
import symtable
import sys
import types
from pathlib import Path

import pytest

from mbqcqp.cli import main
from mbqcqp.io._storage import schema

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.rst", *sorted([*ROOT.glob("docs/*.rst"), *ROOT.glob("docs/models/*.rst")])]
# The command's own tests run these, and check the commands' output too.
ELSEWHERE = {"command", "results"}


def settled(output):
    """A summary without what may differ between correct runs: times, last digits, slot numbers."""
    if not output.startswith("Problem "):
        return output
    output = re.sub(r"(?m)^Time .*|solved to \S+|^Slot \d+", "", output)
    output = re.sub(r"\d+\.\d+", lambda number: f"{float(number[0]):.3g}", output)
    return "\n".join(sorted(output.splitlines()))


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return super().check_output(settled(want), settled(got), optionflags)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if ">>>" in page.read_text("utf-8") and page.stem not in ELSEWHERE],
    ids=lambda page: page.stem,
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text = page.read_text("utf-8")
    # As in a script, the classes that a page defines belong to __main__.
    monkeypatch.setitem(sys.modules, "__main__", types.ModuleType("__main__"))
    examples = doctest.DocTestParser().get_doctest(
        text, {"__name__": "__main__"}, page.stem, None, 0
    )
    runner = doctest.DocTestRunner(
        Checker(), optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    assert runner.run(examples).failed == 0
    for line in re.findall(r"(?m)^ +\$ mbqcqp (solve .*)$", text):
        assert main(shlex.split(line)) == 0


def test_the_readme_links_to_pages_that_exist():
    links = re.findall(r"docs/[\w/]+\.(?:rst|png)", (ROOT / "README.rst").read_text("utf-8"))
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []


def test_the_formats_page_names_every_array_of_a_saved_result():
    tables = [schema._REQUIRED, schema._LEAST_POWER, schema._MAX_MIN, schema._GIVEN, schema._TREE]
    tables += [schema._PHASE_TREE, schema._SCHEDULE_TREE]
    tables += [*schema._WIDE, *schema._NETWORK, *schema._FOURTH, *schema._OPTIONAL]
    page = (ROOT / "docs/formats.rst").read_text("utf-8")
    assert [name for table in tables for name in table if f"``{name}``" not in page] == []


@pytest.mark.parametrize("name", ["", ".io", ".plotting", ".studies", ".testing"])
def test_the_examples_of_the_reference_import_every_name_that_they_use(name):
    """As doctests they see their module's names, which a reader who copies them does not."""
    module, missing = importlib.import_module(f"mbqcqp{name}"), {}
    for public in module.__all__:
        for test in doctest.DocTestFinder().find(getattr(module, public), public):
            source = "".join(example.source for example in test.examples)
            symbols = symtable.symtable(source, test.name, "exec").get_symbols()
            unbound = {s.get_name() for s in symbols if not (s.is_assigned() or s.is_imported())}
            if unbound := unbound - set(dir(builtins)):
                missing[test.name] = unbound
    assert missing == {}
