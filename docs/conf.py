import logging
import re

from mbqcqp import __version__

project = "mbqcqp"
release = __version__
html_title = "mbqcqp"
html_theme = "furo"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
templates_path = ["_templates"]

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.katex",
]
exclude_patterns = ["_build", "_generated", "_templates", "sg_execution_times.rst"]
nitpicky = True

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
autosummary_context = {
    # Users get these from the library, so their pages show no constructor.
    "only_returned": [
        "Certificate",
        "Control",
        "Evaluation",
        "ExactCertificate",
        "FileContents",
        "HybridResult",
        "InfeasibilityProof",
        "MarginResult",
        "Progress",
        "RateResult",
        "Result",
        "RisResult",
        "Stack",
        "Status",
        "Variable",
    ],
    "with_inherited_members": [
        "EnergyEfficiency",
        "Evaluation",
        "HybridResult",
        "LineOfSight",
        "MarginResult",
        "MaxMinRate",
        "MultiSlotProblem",
        "ProportionalFairness",
        "RateResult",
        "RateUtility",
        "Rayleigh",
        "Result",
        "Rician",
        "RisResult",
        "SumRate",
    ],
}
# Some file systems would take this page for that of the class Stack.
autosummary_filename_map = {"mbqcqp.stack": "mbqcqp.stack-function"}
napoleon_use_ivar = True
napoleon_use_rtype = False
napoleon_use_param = False
# Parameter types are prose, such as "array of shape (M, N)", not links.
nitpick_ignore_regex = [("py:class", '.*[ (){}"].*|[a-z].*|[A-Z]'), ("py:(obj|exc)", ".*")]

# The button copies what one would type, without the prompts and the output.
copybutton_prompt_text = r">>> |\.\.\. |\.\.\.$|\$ "
copybutton_prompt_is_regexp = True
copybutton_line_continuation_character = "\\"

# MathML needs no stylesheet or fonts from the network, so the manual reads the same offline.
katex_options = 'output: "mathml",'
katex_css_path = "manual.css"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 3600,
}

# The theme turns the root logger on, and the examples' progress would flood the build.
logging.getLogger("mbqcqp").setLevel(logging.WARNING)


def _with_class_names(_app, _what, _name, _object, _options, signature, returned):
    """A default that is a class would show as its repr."""
    return signature and re.sub(r"<class '[\w.]*\.(\w+)'>", r"\1", signature), returned


def setup(app):
    app.connect("autodoc-process-signature", _with_class_names)
