"""What to try after ``dqjax eig`` has failed, in terms of the options that the call did not use."""

import argparse

from dqjax.solvers.solution import Status

_CAUSES = {
    Status.MAX_ITER: "The iterations ran out, or made no progress.",
    Status.BREAKDOWN: (
        "The standard part of the matrix sent the iterate to zero: it is zero or nilpotent."
    ),
    Status.TOL_UNREACHABLE: (
        "The residual is down to rounding error, and --tol is below it. Raise it or leave it out."
    ),
    Status.DEFECTIVE: (
        "The standard part is defective at this eigenvalue, or too near it to tell, so the dual "
        "part is not determined. If the cause is a tie between blocks, as in a graph without "
        "cycles, the standard value is exact and the pair is a true one whenever one exists."
    ),
    Status.INACCURATE: (
        "The eigenvalue is too ill-conditioned, or too close to another, to be trusted."
    ),
    Status.UNRESOLVED: (
        "More eigenvalues tie for this place than the solver holds, so it cannot tell which comes "
        "first."
    ),
}


def message(status: Status, args: argparse.Namespace, is_graph: bool) -> str:
    """The cause of a status, and each step that could mend it."""
    if status not in _CAUSES or status is Status.TOL_UNREACHABLE:
        return _CAUSES.get(status, status.message)
    power = args.method in ("power", "adjoint")
    searched = status in (Status.MAX_ITER, Status.UNRESOLVED) and not power
    steps = {
        "Raise --max-iter.": status is Status.MAX_ITER,
        "Try --method dominant, or ask dqjax diagnose whether this method can converge.": power,
        "Pass a larger -k, or try --method all.": status is Status.UNRESOLVED,
        "Pass a larger --tol.": status is Status.INACCURATE,
        "Pass --allow-defective to accept the pair if its residual passes.": (
            status is Status.DEFECTIVE and not args.allow_defective and args.method != "all"
        ),
        "A shift near the wanted eigenvalue parts it from its neighbours: pass --sigma, which is "
        "0 for the smallest.": searched and args.sigma is None,
        "A pose graph is usually taken both ways, with --undirected.": is_graph
        and not args.undirected,
        "With --align-signs the spectrum speaks of the poses, and not of the signs in the file.": (
            is_graph and not args.align_signs
        ),
    }
    return " ".join([_CAUSES[status], *(step for step, applies in steps.items() if applies)])
