"""The standing stress test: ``python -m tests.stress``, or ``make stress``.

A case is one call on one matrix. It exits with 1 if any is wrong and converged, or if a family has
too many refused though well conditioned.
"""

import argparse
import multiprocessing
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from tests.stress.run import CALLS, tally

MOST_REFUSED = {np.float64: 0.001, np.float32: 0.005}  # of a family's well-conditioned cases


def calls(way, *names):
    return [(name, way) for name in names]


# A call is "direct", a "direct batch", or a compiled batch on the branch of "cpu", "gpu" or "tpu".
# All run on the CPU.
WAYS = "direct", "direct batch", "cpu", "gpu", "tpu"
BOTH = calls("cpu", "dominant_eig", "eig") + calls("gpu", "dominant_eig", "eig")
BOTH += calls("direct batch", "dominant_eig")
OTHERS = calls("cpu", "squaring alone", "gradient of dominant_eig", "gradient of eigvals")
# (order, matrices of each family, calls)
PLAN = [
    (5, 48, BOTH),
    (12, 48, BOTH),
    (12, 12, OTHERS + calls("direct", "dominant_eig", "eig", "eigs SR, sparse")),
    (12, 12, calls("direct batch", "squaring alone", "eig")),
    (30, 6, calls("direct batch", "dominant_eig")),
    (64, 2, calls("direct batch", "dominant_eig")),
    (48, 2, calls("cpu", "dominant_eig", "eig") + calls("tpu", "eig")),
    (60, 2, calls("direct", *(name for name in CALLS if "sparse" in name))),
    (96, 1, calls("cpu", "eig", "Krylov alone") + calls("gpu", "dominant_eig")),
    (140, 1, calls("cpu", "eigs") + calls("direct", "eigs near 1 + i/2", "dominant_eig, sparse")),
    (300, 1, calls("cpu", "dominant_eig")),
]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.stress", description=__doc__)
    parser.add_argument("--share", type=float, default=1, help="run this share of the matrices")
    share = parser.parse_args().share
    plan = [(n, round(share * count), names) for n, count, names in PLAN if round(share * count)]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        results = dict(
            zip(
                MOST_REFUSED,
                pool.map(partial(tally, plan, report=partial(print, flush=True)), MOST_REFUSED),
                strict=True,
            )
        )

    columns = (
        "cases",
        "wrong and converged",
        "well conditioned",
        "of those refused",
        "not converged",
    )
    print("\n| family | precision |", " | ".join(columns), "|\n" + "|---" * 7 + "|")
    passed = True
    for dtype, counts in results.items():
        for family, count in [*counts.items(), ("all", sum(counts.values(), Counter()))]:
            passed &= (
                not count["wrong"] and count["refused"] <= MOST_REFUSED[dtype] * count["solvable"]
            )
            row = (count[name] for name in ("cases", "wrong", "solvable", "refused", "failed"))
            print("|", family, "|", dtype.__name__, "|", " | ".join(map(str, row)), "|")
    total = sum((count for counts in results.values() for count in counts.values()), Counter())
    shares = (f"{way} {total[way] / total['cases']:.0%}" for way in WAYS)
    print(f"\n{total['cases']:,} cases:", ", ".join(shares))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
