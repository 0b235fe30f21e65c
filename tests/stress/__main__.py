"""The standing stress test: ``python -m tests.stress``, or ``make stress``.

A case is one call on one matrix. It exits with 1 if any is wrong and converged, or if a family has
too many refused though well conditioned.
"""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from tests.stress.run import CALLS, tally

MOST_REFUSED = {np.float64: 0.001, np.float32: 0.01}
BATCHED = ["dominant_eig, batched", "eig, batched", "squaring alone, batched"]
DIRECT = ["dominant_eig", "eig", "eigs SR, sparse"]
SPARSE = [name for name in CALLS if "sparse" in name]
# (order, matrices of each family, calls)
PLAN = [
    (4, 612, BATCHED),
    (7, 504, BATCHED),
    (12, 408, BATCHED),
    (30, 96, BATCHED),
    (7, 96, ["eig, exported"]),
    (12, 96, ["eig, exported"]),
    (5, 50, DIRECT),
    (16, 50, DIRECT),
    (80, 24, [*BATCHED, "Krylov alone, batched"]),
    (80, 12, ["dominant_eig", "eig"]),
    (60, 40, SPARSE),
    (150, 10, [*SPARSE, "dominant_eig", "eigs", "eigs near 1 + i/2"]),
    (600, 1, SPARSE),
]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.stress", description=__doc__)
    parser.add_argument("--share", type=float, default=1, help="run this share of the matrices")
    share = parser.parse_args().share
    plan = [(n, round(share * count), names) for n, count, names in PLAN if round(share * count)]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        results = dict(zip(MOST_REFUSED, pool.map(partial(tally, plan), MOST_REFUSED), strict=True))

    print(
        "\n| family | precision | cases | wrong and converged |"
        " refused though well conditioned | not converged |"
    )
    print("|---|---|---|---|---|---|")
    passed = True
    for dtype, counts in results.items():
        for family, count in counts.items():
            cases, refused = count["cases"], count["refused"]
            passed &= count["wrong"] == 0 and refused < MOST_REFUSED[dtype] * cases
            row = (
                family,
                dtype.__name__,
                cases,
                count["wrong"],
                f"{refused} ({refused / cases:.2%})",
                count["failed"],
            )
            print("|", " | ".join(map(str, row)), "|")
    total = sum(count["cases"] for counts in results.values() for count in counts.values())
    print(f"\n{total:,} cases")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
