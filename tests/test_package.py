"""The public surface, which is kept for good, and the direction of imports."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import mbqcqp as mb

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "mbqcqp").rglob("*.py"))

PUBLIC = {
    "mbqcqp": """AdmissionProblem AnnealingRounder BatchError Candidate Certificate Control
        CovarianceProblem ExactCertificate ExactSolver Formulation GaussianRounder
        InfeasibilityProof InfeasibleError LinkBudget MarginResult MultiSlotProblem
        NoSolutionFoundError PicosSDPRelaxation Problem Progress Relaxation RelaxedSolution Result
        Rounder Solver SolverError Status StructuredRelaxation SubbandProblem TwoSlotProblem
        LayeredProblem MimoProblem MultiCellProblem MultiGroupProblem WidebandProblem
        HybridResult RisResult optimize_hybrid optimize_ris
        maximize_margin polish solve solve_many
        Evaluation Stack evaluate stack""",
    "mbqcqp.io": """ChannelFileError ChannelFileWarning FileContents ReachableUsers ResultFileError
        Variable export_mat export_schedule inspect_file load_result read_channels read_realizations
        save_result""",
    "mbqcqp.plotting": """plot_beam_patterns plot_bounds plot_power plot_ratio_histogram
        plot_ratios plot_schedule plot_study""",
    "mbqcqp.studies": "LineOfSight Rayleigh Rician Study read_table reproduce",
    "mbqcqp.testing": "check_problem check_relaxation check_rounder",
}

LAYERS = [
    "_version _support",
    "formulation link _kernels",
    "_scaled",
    "problems",
    "certificate",
    "relaxations rounders result control errors",
    "solver",
    "exact fairness shortcuts",
    "design evaluation stacking",
    "batches io testing",
    "studies",
    "plotting",
    "reproduction",
    "cli _public",
    "__init__ __main__",
]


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
        "print(*{'picos', 'cvxopt', 'matplotlib', 'h5py', 'joblib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_an_unknown_name_is_an_attribute_error():
    assert "Solver" in dir(mb)
    assert not hasattr(mb, "Slover")


def test_imports_run_one_way():
    height = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    # It offers the name ``reproduce``, which it loads on first use.
    for source in set(SOURCES) - {ROOT / "mbqcqp/studies/__init__.py"}:
        own = source.relative_to(ROOT / "mbqcqp").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mbqcqp."):
                assert height[node.module.split(".")[1]] <= height[own], (source, node.module)


def test_no_stage_knows_a_concrete_problem():
    stages = {"relaxations", "rounders", "exact", "solver.py", "certificate", "fairness"}
    for source in SOURCES:
        if stages & set(source.relative_to(ROOT).parts):
            nodes = ast.walk(ast.parse(source.read_text(encoding="utf-8")))
            names = {getattr(node, "id", getattr(node, "attr", "")) for node in nodes}
            assert not {name for name in names if re.fullmatch(r"\w+Problem", name)} - {"Problem"}
