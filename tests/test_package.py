"""The public surface, which is kept for good, and the direction of imports."""

import ast
import configparser
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import mbqcqp as mb

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "mbqcqp"
SOURCES = sorted(PACKAGE.rglob("*.py"))

PUBLIC = {
    "mbqcqp": """AdmissionProblem AnnealingRounder BatchError Candidate Certificate Control
        CovarianceProblem ExactCertificate ExactSolver Formulation GaussianRounder
        InfeasibilityProof InfeasibleError LinkBudget MarginResult MultiSlotProblem
        NoSolutionFoundError PicosSDPRelaxation Problem Progress Relaxation RelaxedSolution Result
        Rounder Solver SolverError Status StructuredRelaxation SubbandProblem TwoSlotProblem
        LayeredProblem MimoProblem MultiCellProblem MultiGroupProblem WidebandProblem
        HybridResult RisResult optimize_hybrid optimize_ris
        maximize_margin polish solve solve_many
        LeastPower MaxMargin Objective MultiUserMimoProblem RateSplittingProblem
        EnergyEfficiency MaxMinRate ProportionalFairness RateResult RateUtility SumRate
        Evaluation Stack evaluate stack""",
    "mbqcqp.io": """ChannelFileError ChannelFileWarning FileContents ReachableUsers ResultFileError
        Variable export_mat export_schedule inspect_file load_result read_channels read_realizations
        save_result""",
    "mbqcqp.plotting": """plot_beam_patterns plot_bounds plot_power plot_ratio_histogram
        plot_ratios plot_schedule plot_study""",
    "mbqcqp.studies": "LineOfSight Rayleigh Rician Study read_table reproduce",
    "mbqcqp.testing": "check_problem check_relaxation check_rounder",
}

# For each folder, what is in it from the bottom up. A name may import only from earlier lines.
LAYERS = {
    "": """_version _support
        link _kernels
        formulation
        _scaled problems
        certificate
        control errors
        relaxations
        rounders
        result
        objectives
        rates
        solver
        fairness
        exact
        shortcuts
        design evaluation
        stacking
        io testing
        batches
        tables
        plotting
        studies
        cli _public
        __main__""",
    "_kernels": """compiling
        primitives
        annealing boxes exact polish rates relaxation scheduling streams
        frames""",
    "certificate": """_dimensions _multipliers
        _loads
        _shared
        _bound
        _margin certificate
        _rates
        _trees
        _margin_tree _rate_tree exact""",
    "rates": """_ascent _assigning _hardware _hearing _multicast _precoders _schedules _sharing
        _starts _uplink
        _covariances _errors _multiplexing
        _dual _goal _network
        _best _lagrangian
        _metric _tidying
        _bounding _descent _steering result
        _balancing _following _moves
        _searching
        _solving
        _least_power utility
        objectives""",
    "relaxations": """_accuracy _explanations _rays solution
        _program _reductions _sampling _slot_by_slot
        _methods relaxation
        _worst_case
        picos_sdp structured""",
    "rounders": """_efforts _guide _scheduling rounder
        _polish
        _candidates
        _annealing _hardening
        _draws _robust _sets _stationary
        _frames _zero_forcing
        _search
        annealing gaussian polishing""",
    "exact": """_choosing _incumbent _loop
        _phases _sets
        _power
        _margin _rates
        solver""",
    "io": """_contents _errors _reachable
        _formats _storage
        _layout
        _inspection _selection
        _reader""",
}


def imports_of(source):
    """The project's modules that a file imports, as the parts of their names after the first."""
    for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "mbqcqp":
            for alias in node.names:
                parts = [*node.module.split(".")[1:], alias.name]
                path = PACKAGE.joinpath(*parts)
                yield parts if path.is_dir() or path.with_suffix(".py").exists() else parts[:-1]


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_these_and_each_has_an_entry_with_an_example(module):
    loaded = importlib.import_module(module)
    assert sorted(loaded.__all__) == sorted(PUBLIC[module].split())
    reference = (ROOT / "docs/reference/index.rst").read_text("utf-8")
    _, *parts = re.split(r"(?m)^\.\. module:: (\S+)$", reference)
    listed = re.findall(r"(?m)^   (\w+)$", dict(zip(parts[::2], parts[1::2]))[module])
    assert sorted(listed) == sorted(loaded.__all__)
    for name in loaded.__all__:
        assert ">>>" in inspect.getdoc(getattr(loaded, name)), name


def test_help_opens_with_a_signature_that_can_be_read():
    for target in [*(getattr(mb, name) for name in mb.__all__), mb.Formulation.with_cap]:
        if target is not mb.SolverError:  # It has the constructor of a built-in.
            assert len(str(inspect.signature(target))) < 500, target
    assert str(inspect.signature(mb.MultiSlotProblem)).startswith("(channels, n_slots=1, *, field=")


def test_a_solve_loads_nothing_heavy():
    script = (
        "import sys, mbqcqp as mb; mb.Solver().solve(mb.TwoSlotProblem([[1, 1j], [1, 0]]));"
        "print(*{'picos', 'cvxopt', 'matplotlib', 'h5py', 'joblib', 'psutil'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_an_unknown_name_is_an_attribute_error():
    assert "Solver" in dir(mb)
    assert not hasattr(mb, "Slover")


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_run_one_way(folder):
    lines = LAYERS[folder].splitlines()
    height = {name: level for level, line in enumerate(lines) for name in line.split()}
    depth, upward = bool(folder), set()
    for source in set((PACKAGE / folder).rglob("*.py")) - {PACKAGE / folder / "__init__.py"}:
        own = source.relative_to(PACKAGE / folder).parts[0].removesuffix(".py")
        assert own in height, f"Give {own} its place in LAYERS."
        for parts in imports_of(source):
            if len(parts) > depth and parts[:depth] == [folder] * depth:
                other = parts[depth]
                if other != own and height[other] >= height[own]:
                    upward.add((source.name, own, other))
    assert not upward


def test_a_proof_rests_on_no_search():
    trusted = {"certificate", "formulation", "link", "_support"}
    for source in SOURCES:
        if source.name == "problem.py" or source.relative_to(PACKAGE).parts[0] in trusted:
            for parts in imports_of(source):
                assert parts[0] in trusted or parts == ["problems", "problem"], (source, parts)


def test_no_stage_knows_a_concrete_problem():
    stages = {
        "relaxations",
        "rounders",
        "exact",
        "solver.py",
        "certificate",
        "fairness",
        "objectives",
        "rates",
    }
    for source in SOURCES:
        if stages & set(source.relative_to(ROOT).parts):
            nodes = ast.walk(ast.parse(source.read_text(encoding="utf-8")))
            names = {getattr(node, "id", getattr(node, "attr", "")) for node in nodes}
            assert not {name for name in names if re.fullmatch(r"\w+Problem", name)} - {"Problem"}


@pytest.mark.parametrize(
    ("python", "system", "machine", "has_picos", "newest_numba"),
    [
        ("3.14", "linux", "x86_64", True, True),
        ("3.15", "linux", "x86_64", False, True),
        ("3.13", "win32", "AMD64", True, True),
        ("3.13", "win32", "ARM64", False, True),
        ("3.13", "darwin", "arm64", True, True),
        ("3.13", "darwin", "x86_64", True, False),
    ],
)
def test_nothing_without_a_wheel_is_required(python, system, machine, has_picos, newest_numba):
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    place = {"python_version": python, "sys_platform": system, "platform_machine": machine}
    listed = map(Requirement, setup["options"]["install_requires"].strip().splitlines())
    needed = [one for one in listed if one.marker is None or one.marker.evaluate(place)]
    assert sum(one.name in ("picos", "cvxopt") for one in needed) == 2 * has_picos
    assert all("1.0" in one.specifier for one in needed if one.name == "numba") == newest_numba
