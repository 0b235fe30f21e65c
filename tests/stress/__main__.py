"""The standing stress test: ``python -m tests.stress``, or ``make stress``.

A case is one call on one matrix, graph or set of poses. It exits with 1 if any is wrong and
unflagged, or if a family has too many refused though well conditioned.
"""

import argparse
import math
import multiprocessing
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from tests.calls import start_with_spare_threads
from tests.stress import calibrations, derived, precise, rates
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
OTHERS += calls("cpu", "d(tλ)/dt")
# (order, matrices of each family, calls)
PLAN = [
    (5, 48, BOTH),
    (12, 48, BOTH),
    (12, 12, OTHERS + calls("direct", "dominant_eig", "eig", "eigs SR, sparse")),
    (12, 12, calls("direct batch", "squaring alone", "eig", "eigs, defective allowed")),
    (30, 6, calls("direct batch", "dominant_eig")),
    (64, 2, calls("direct batch", "dominant_eig")),
    (48, 2, calls("cpu", "dominant_eig", "eig") + calls("tpu", "eig")),
    (60, 2, calls("direct", *(name for name in CALLS if "sparse" in name))),
    (96, 1, calls("cpu", "eig", "Krylov alone") + calls("gpu", "dominant_eig")),
    (140, 1, calls("cpu", "eigs") + calls("direct", "eigs near 1 + i/2", "dominant_eig, sparse")),
    (300, 1, calls("cpu", "dominant_eig")),
]


PRECISE = 36  # matrices of each family and shape that mpmath judges
DERIVED = 24  # matrices of each family for masks, inverse iteration, radii and left vectors
MOST_NAN = 0.0002  # of the rate's gradients at simple, well-conditioned modes
COLUMNS = {
    "cases": "cases",
    "wrong": "wrong and unflagged",
    "solvable": "well conditioned",
    "refused": "of those refused",
    "failed": "flagged",
}


def jobs(share):
    """Each table's name, the share of a family that may be refused, and what counts it."""
    plan = [(n, round(share * count), names) for n, count, names in PLAN if round(share * count)]
    for dtype, most in MOST_REFUSED.items():
        yield f"eigenpairs, {dtype.__name__}", most, partial(tally, plan, dtype)
    for dtype in MOST_REFUSED:
        count = math.ceil(share * PRECISE)
        yield f"by mpmath, {dtype.__name__}", 0.005, partial(precise.tally, count, dtype)
    for dtype in MOST_REFUSED:
        count = math.ceil(share * DERIVED)
        yield f"derived, {dtype.__name__}", 0.005, partial(derived.tally, count, dtype)
    yield "rates, float32", 0.005, partial(rates.tally, share)
    yield "calibrations", 0.005, partial(calibrations.tally, share)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.stress", description=__doc__)
    parser.add_argument("--share", type=float, default=1, help="run this share of the cases")
    parser.add_argument("--only", default="", help="run the tables with this in their names")
    options = parser.parse_args()
    os.environ.update(OPENBLAS_NUM_THREADS="1", JAX_PLATFORMS="cpu")
    passed, ways, report = True, Counter(), partial(print, flush=True)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, start_with_spare_threads) as pool:
        chosen = [job for job in jobs(options.share) if options.only in job[0]]
        futures = [pool.submit(count, report=report) for *_, count in chosen]
        for (name, most, _), future in zip(chosen, futures, strict=True):
            counts = future.result()
            total = sum(counts.values(), Counter())
            ways.update({way: total[way] for way in WAYS})
            passed &= not total["wrong"] and total["nan_gradient"] <= MOST_NAN * total["solvable"]
            passed &= all(x["refused"] <= most * x["solvable"] for x in counts.values())
            own = [
                key for key in ("nan_gradient", "covered") if any(key in x for x in counts.values())
            ]
            columns = COLUMNS | {key: key.replace("_", " ") for key in own}
            lines = [[name, *columns.values()], ["---"] * (1 + len(columns))]
            lines += [
                [x, *(row[key] for key in columns)] for x, row in (counts | {"all": total}).items()
            ]
            report("\n" + "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))
    if ways.total():
        print("\nEigensolves:", ", ".join(f"{way} {ways[way] / ways.total():.0%}" for way in WAYS))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
