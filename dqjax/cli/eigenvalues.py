"""``dqjax eig`` and ``dqjax diagnose``."""

import argparse
import math
import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import dqjax as dq
from dqjax import plot
from dqjax.algebra.dual import Dual
from dqjax.cli.advice import message
from dqjax.cli.inputs import is_archive, matrix_from
from dqjax.cli.report import Report, advice, eigenvalue_text, labelled, table
from dqjax.cli.terminal import computing
from dqjax.io.limits import check_memory
from dqjax.operators.sparse import SparseMatrix
from dqjax.solvers.solution import Solution, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PLOTTED_ORDER = 600  # above this, the whole spectrum takes far longer than the solve
_NOISE = 1e-9  # in an eigenvalue at the default tolerance, relative to the largest one


def eig(args: argparse.Namespace) -> Report:
    A, about = matrix_from(args)
    with computing("solving"):
        solution = jax.block_until_ready(_solve(A, args))
    pairs = _pairs(solution, len(A.shape) - 2, _least_noise(A, solution, args))
    is_graph = not is_archive(args.file)
    for pair in pairs:
        pair["message"] = message(Status[pair["status"]], args, is_graph)
    converged = all(pair["status"] == Status.CONVERGED.name for pair in pairs)
    fields = {"file": args.file, "order": A.shape[-1], "method": args.method}
    return Report(
        labelled([("matrix", about), ("method", args.method)]) + "\n" + _pairs_text(pairs),
        lambda: fields | {"converged": converged, "eigenvalues": pairs},
        lambda figure: _draw(figure, A, solution, args.method),
        success=converged,
        result=solution,
    )


def _solve(A: Dual | SparseMatrix, args: argparse.Namespace) -> Solution:
    given = {name: getattr(args, name) for name in ("tol", "max_iter", "which", "sigma")}
    options = {name: value for name, value in given.items() if value is not None}
    # A few vectors and a history, which is less than any solver needs.
    size = 256 * math.prod(A.shape[:-1]) + 8 * (args.max_iter or 0) * (args.plot is not None)
    check_memory(size, f"{args.file}: the solve")
    if args.method == "dominant":
        return dq.dominant_eig(A, allow_defective=args.allow_defective, **options)
    if args.method == "eigs":
        return dq.eigs(A, args.k or 1, allow_defective=args.allow_defective, **options)
    if args.method == "all":
        return dq.eig(A, **options)
    method = dq.power_method if args.method == "power" else dq.adjoint_power_method
    return method(A, history=args.plot is not None, **options)


def _least_noise(
    A: Dual | SparseMatrix, solution: Solution, args: argparse.Namespace
) -> np.ndarray:
    """The error in each eigenvalue that does not shrink with the eigenvalues found."""
    noise = np.zeros(solution.status.shape)
    if args.method == "eigs":  # all of them may be zero, up to the rounding of A's entries
        entries = np.abs(
            np.asarray((A.triples()[2] if isinstance(A, SparseMatrix) else A).standard)
        )
        axes = tuple(range(len(A.shape) - 2, entries.ndim))
        noise += 1e-14 * entries.max(axis=axes, initial=0)[..., None]
    if args.tol is not None:
        converged = np.asarray(solution.status) == Status.CONVERGED
        noise += np.where(converged, 2 * np.asarray(solution.residual), 0)
    return noise


def _pairs(solution: Solution, batch_axes: int, least_noise: np.ndarray) -> list[dict[str, Any]]:
    """One record for each eigenvalue."""
    status, residual = np.asarray(solution.status), np.asarray(solution.residual)
    value = solution.value
    if isinstance(value, dq.DualQuaternion):
        # The standard form's dual part jumps at the real axis, so noise must count as real.
        parts = np.nan_to_num(np.asarray(value.standard))
        pair_axes = tuple(range(batch_axes, parts.ndim))
        noise = _NOISE * np.abs(parts).max(axis=pair_axes, keepdims=True)[..., 0]
        with np.errstate(all="ignore"):
            rtol = np.nan_to_num(np.maximum(noise, least_noise) / np.abs(parts[..., 0]))
        value = _standardize(value, rtol=rtol)
    standard, dual = np.asarray(value.standard), np.asarray(value.dual)
    return [
        {
            "batch": list(index[:batch_axes]),
            "standard": complex(standard[index]),
            "dual": complex(dual[index]),
            "residual": float(residual[index]),
            "iterations": int(np.asarray(solution.iterations)[index[:batch_axes]]),
            "status": Status(int(status[index])).name,
        }
        for index in np.ndindex(status.shape)
    ]


_standardize = jax.jit(dq.standardize)


def _pairs_text(pairs: list[dict[str, Any]]) -> str:
    scales: dict[str, float] = {}
    for pair in pairs:
        member = str(pair["batch"])
        scales[member] = np.fmax(scales.get(member, 0), abs(pair["standard"]))
    header = ["eigenvalue", "residual", "iterations", "status"]
    rows = []
    for pair in pairs:
        value = eigenvalue_text(pair["standard"], pair["dual"], scales[str(pair["batch"])])
        if pair["status"] != Status.CONVERGED.name and value != "none":
            value += " (not converged)"
        rows.append([value, f"{pair['residual']:.2e}", str(pair["iterations"]), pair["status"]])
    if pairs[0]["batch"]:
        members = ([str(pair["batch"]), *row] for pair, row in zip(pairs, rows, strict=True))
        text = table(["batch", *header], members)
    else:
        text = table(header, rows) if len(rows) > 1 else labelled(zip(header, *rows, strict=True))
    causes = {pair["status"]: pair["message"] for pair in pairs}
    causes.pop(Status.CONVERGED.name, None)
    return "\n\n".join([text, *(advice(f"{name}: {cause}") for name, cause in causes.items())])


def _draw(figure: "Figure", A: Dual | SparseMatrix, solution: Solution, method: str) -> None:
    """The whole spectrum where it is affordable, and a history where there is one."""
    diagnosis, whole = None, method == "all"
    finite = not np.any(np.asarray(solution.status) == Status.NOT_FINITE)
    if not whole and finite and len(A.shape) == 2 and A.shape[-1] <= MAX_PLOTTED_ORDER:
        diagnosis, whole = dq.diagnose(A), True
    if not whole:
        warnings.warn(
            "the picture shows only what the solve found: the whole spectrum and the predicted "
            f"rate are drawn for one finite matrix of order up to {MAX_PLOTTED_ORDER}",
            stacklevel=1,
        )
    panels = 1 + (solution.history is not None)
    figure.set_size_inches(6 * panels, 4.8)
    if solution.history is not None:
        verdict = (
            "power_method_converges" if method == "power" else "adjoint_power_method_converges"
        )
        rate = diagnosis.rate if diagnosis and getattr(diagnosis, verdict) else None
        ax = plot.history(solution, rate=rate, ax=figure.add_subplot(1, 2, 1))
        ax.set_title("Power method" if method == "power" else "Adjoint power method")
    values = solution if diagnosis is None else diagnosis.spectrum
    ax = plot.spectrum(values, ax=figure.add_subplot(1, panels, panels))
    ax.set_title("Spectrum of the standard part" if whole else "Eigenvalues found")


_DIAGNOSIS_FIELDS = (
    "assumption",
    "case",
    "rate",
    "power_method_converges",
    "adjoint_power_method_converges",
    "algebraic_multiplicity",
    "geometric_multiplicity",
    "multiplicity",
    "certain",
    "tol",
)


def diagnose(args: argparse.Namespace) -> Report:
    A, about = matrix_from(args)
    if len(A.shape) > 2:
        raise ValueError(f"{args.file}: diagnose takes one matrix, got a batch of shape {A.shape}")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(A)):
        raise ValueError(f"{args.file}: the matrix holds NaN or infinity")
    with computing("finding the spectrum"):
        diagnosis = jax.block_until_ready(dq.diagnose(A, tol=args.tol))
    verdict = advice(str(diagnosis))

    def fields() -> dict[str, Any]:
        found = {name: np.asarray(getattr(diagnosis, name)).item() for name in _DIAGNOSIS_FIELDS}
        spectrum = np.asarray(diagnosis.spectrum, complex).tolist()
        head = {"file": args.file, "order": A.shape[-1]}
        return head | found | {"message": " ".join(verdict.split()), "spectrum": spectrum}

    def draw(figure: "Figure") -> None:
        ax = plot.spectrum(diagnosis.spectrum, ax=figure.add_subplot())
        ax.set_title("Spectrum of the standard part")

    return Report(f"{labelled([('matrix', about)])}\n\n{verdict}", fields, draw)
