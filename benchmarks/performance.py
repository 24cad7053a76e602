"""The default solver's speed against other solvers, and its quality against the best known.

Run ``python -m benchmarks.performance`` on an idle machine, with the ``bench`` extra installed. It
rewrites the tables and the plot of the performance page, and fails if a target is missed. Name
parts to run only those, which leaves the table of targets as it is.
"""

import argparse
import sys

from threadpoolctl import threadpool_limits

from benchmarks import quality, speed
from benchmarks.measuring import Targets
from benchmarks.reporting import machine, publish, verdict

# Each part, and its BLAS threads. The peers are faster on one than on two; None is the default.
PARTS = {
    "conic": (speed.against_conic_solvers, 1),
    "modelling": (speed.against_modelling_tools, 1),
    "scaling": (speed.scaling, None),
    "warm": (speed.warm_start, 1),
    "reference": (quality.reference, 1),
    "channels": (quality.channel_models, 1),
    "variants": (quality.variants, 1),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    # A thread limit reaches only the libraries that are loaded by then.
    import cvxopt.blas, cvxpy, qics, scs  # noqa: E401, F401, I001

    targets = Targets()
    for name in chosen or PARTS:
        part, threads = PARTS[name]
        with threadpool_limits(threads):
            publish(f"performance_{name}", part(targets))
    if chosen:
        print(*(" | ".join(row) for row in targets.rows), sep="\n")
    else:
        peers = ("QICS", "SCS", "PICOS", "CVXOPT", "CVXPY")
        publish("performance_targets", f"{targets.table()}\n{machine('performance', *peers)}")
    return verdict(targets.misses)


if __name__ == "__main__":
    sys.exit(main())
