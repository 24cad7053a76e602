"""The default solver's speed and quality, and the figures of the manual that show them.

Run ``python -m benchmarks.performance`` on an idle machine, with the ``bench`` extra installed. It
rewrites its files in docs/_generated, and exits with 1 if a target is missed.
"""

import sys

from benchmarks import deadlines, gap, quality, rivals, script, specialists, speed
from benchmarks.measuring import warm_up
from benchmarks.reporting import machine
from benchmarks.running import Part, Run, main

PARTS = {
    "peers": Part(rivals.conic, has_chart=True),
    "groups": Part(rivals.groups, "performance_groups"),
    "phase": Part(rivals.phase_only),
    "special": Part(specialists.comparison, "performance_special"),
    "modelling": Part(rivals.modelling),
    "script": Part(script.comparison, "cvx_comparison"),
    "sizes": Part(speed.sizes, "performance_sizes"),
    "large": Part(speed.large_groups, "performance_large"),
    "surface": Part(speed.large_phases, "performance_phases"),
    "analog": Part(speed.phase_groups, "performance_analog"),
    "variants": Part(speed.variants, "performance_variants"),
    "wideband": Part(speed.wideband, "performance_wideband"),
    "warm": Part(speed.warm_start, "performance_warm"),
    "command": Part(speed.command, "performance_command"),
    "threads": Part(speed.threads, threads=None),
    "limits": Part(deadlines.time_limits),
    "reference": Part(quality.reference, "performance_reference"),
    "wider": Part(quality.wider, "performance_wider"),
    "bits": Part(quality.two_bits),
    "maxmin": Part(quality.max_min),
    "channels": Part(quality.channel_models),
    "optimum": Part(quality.small_variants),
    "split": Part(gap.split, "gap_split"),
    "growth": Part(gap.growth, has_chart=True),
    "effort": Part(gap.effort, "gap_effort"),
    "scheduled": Part(gap.whole_groups, "gap_groups"),
}


def _prepare(run: Run) -> None:
    # A thread limit reaches only the libraries that are loaded by then.
    import cvxopt.blas, qics, scs  # noqa: E401, F401, I001

    warm_up()
    run.publish("performance_machine", machine("performance", "QICS", "SCS"))


if __name__ == "__main__":
    sys.exit(main(__doc__, PARTS, _prepare))
