import ast
import runpy
from pathlib import Path

import pytest

plt = pytest.importorskip("matplotlib.pyplot")

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("plot_*.py"))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_an_example_runs_draws_and_leaves_no_file(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: None)
    plt.switch_backend("agg")
    plt.close("all")
    runpy.run_path(str(script), run_name="__main__")
    assert plt.get_fignums()
    assert plt.gcf().axes[0].has_data()
    assert not list(tmp_path.iterdir())
    plt.close("all")


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_a_variant_takes_at_most_15_lines(script):
    for node in ast.parse(script.read_text("utf-8")).body:
        if isinstance(node, ast.ClassDef):
            assert node.end_lineno - node.lineno < 15
