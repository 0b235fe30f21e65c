"""The solvers that go past the power method."""

from __future__ import annotations

from jax import Array
from jax.typing import ArrayLike

from dqjax.algebra.dual import Dual
from dqjax.algebra.storage import Plain
from dqjax.operators.dense import MatrixLike, as_operator, complexified
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.promotion import lenient
from dqjax.solvers.driver import solve
from dqjax.solvers.routes import require_factorisation, route
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem, checked_count
from dqjax.solvers.solution import Solution


@lenient
def dominant_eig(
    A: MatrixLike,
    *,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    key: Array | None = None,
    method: str = "auto",
    allow_defective: bool = False,
    mask: Plain | None = None,
) -> Solution:
    """The eigenpair whose standard eigenvalue λ_s has the largest magnitude.

    Ties go by the dual part of |λ|, then by the real part. Unlike the power method it needs no gap
    in the spectrum. A defective dominant eigenvalue gives the status DEFECTIVE, and never a smaller
    eigenvalue.

    Args:
        A: a dual array (..., n, n), a `SparseMatrix` or an `Operator`. Dual real input gives
            a dual complex pair.
        tol: a bound on √(‖r_s‖² + ‖r_d‖²) for r = A v − v λ. The default follows the dtype and the
            scale of each part of A.
        max_iter: the products with A that each Krylov method may use; by default 20,000.
        key: for the random starts, which are otherwise fixed.
        method: "auto" tries methods of rising cost until one converges. "squaring", "krylov" or
            "dense" runs that one alone. Squaring solves about 99% of ordinary graphs, and compiles
            in a third of the time.
        allow_defective: where tied blocks make A_s defective, as in a chain of followers with
            equal gains, call the pair converged if its residual passes.
        mask: flags (..., n), to solve the submatrix of those nodes. The vector is zero at the
            others. With no node flagged, the status is ABSENT.

    Returns:
        A `Solution` with ``value`` (...), ``vector`` (..., n) and ``status`` (...), such that
        ``A @ vector = vector * value`` where it has ``converged``. It unpacks as ``value, vector``.

    >>> import jax, dqjax as dq
    >>> L = dq.laplacian(dq.random.cycle(jax.random.key(0), 3))
    >>> print(f"{dq.standardize(dq.dominant_eig(L).value):.4f}")
    1.5000 + 0.8660i + (0.0000 + 0.0000i)ε
    """
    A = complexified(as_operator(A))
    request = checked_request(A, 1, "LM", None, max_iter, allow_defective)
    request = request._replace(single=True)
    return _solve(Problem.checked(A, tol, key, mask=mask), request, "dominant pair", method)


@lenient
def eigs(
    A: MatrixLike,
    k: int,
    *,
    which: str = "LM",
    sigma: Dual | ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    key: Array | None = None,
    allow_defective: bool = False,
    mask: Plain | None = None,
) -> Solution:
    """k eigenpairs: the largest, those at one end of the real axis, or those nearest a shift.

    An eigenvalue is returned as often as its multiplicity.

    Args:
        A: a dual array (..., n, n), a `SparseMatrix` or an `Operator`. For a graph of more than
            128 nodes, ``laplacian(graph, sparse=True)`` is far quicker than a dense array.
        k: the number of pairs, from 1 to n. It is static under jit.
        which: "LM" for the largest magnitudes first, "LR" for the largest real parts, or "SR"
            for the smallest.
        sigma: a real or complex shift, to get the eigenvalues nearest to it instead. Of a dual
            value, such as an earlier eigenvalue, the standard part counts.
        tol, key, allow_defective: as in `dominant_eig`.
        max_iter: the products with A that each Krylov method may use; by default 5000 (k + 3).
        mask: flags (..., n), to solve the submatrix of those nodes. Vectors are zero at the others.
            Pairs beyond their count come last, as zeros with the status ABSENT.

    Returns:
        A `Solution` with ``value`` (..., k), ``vector`` (..., n, k) and ``status`` (..., k).

    >>> import jax, dqjax as dq
    >>> L = dq.laplacian(dq.random.cycle(jax.random.key(0), 6), directed=False)
    >>> print(f"{dq.eigs(L, 2, which='LR').value.real:.2f}")
    [4.00 + 0.00ε, 3.00 + 0.00ε]
    """
    A = complexified(as_operator(A))
    request = checked_request(A, k, which, sigma, max_iter, allow_defective)
    return _solve(Problem.checked(A, tol, key, sigma, mask=mask), request, "pairs")


@lenient
def eig(A: MatrixLike, *, tol: ArrayLike | None = None, mask: Plain | None = None) -> Solution:
    """Every eigenpair of a matrix, by decreasing magnitude of the standard eigenvalue.

    Where the dual parts of a repeated eigenvalue form a Jordan block, its one eigenvector is
    repeated.

    Args:
        A: a dual array (..., n, n). A `SparseMatrix` or an `Operator` is made dense. Dual real
            input gives dual complex pairs.
        tol: a bound on √(‖r_s‖² + ‖r_d‖²) for each r = A v − v λ. The default follows the dtype and
            the scale of each part of A.
        mask: as in `eigs`.

    Returns:
        A `Solution` with ``value`` (..., n), the eigenvectors in the columns of ``vector``
        (..., n, n), and a ``status`` (..., n) for each pair. It unpacks as ``value, vector``.

    >>> import dqjax as dq
    >>> A = dq.DualNumber([[3.0, 1.0], [0.0, 1.0]], [[1.0, 0.0], [2.0, 0.0]])
    >>> values, vectors = dq.eig(A)
    >>> print(f"{values.real:.1f}")
    [3.0 + 2.0ε, 1.0 - 1.0ε]
    """
    A = complexified(as_operator(A))
    require_factorisation(A, results=1)
    return _solve(Problem.checked(A, tol, mask=mask), Request(A.n), "eig")


@lenient
def eigh(A: MatrixLike, *, tol: ArrayLike | None = None, mask: Plain | None = None) -> Solution:
    """Every eigenpair of a Hermitian matrix, in ascending order.

    Args:
        A: a dual array (..., n, n) that equals ``A.H``, or else the status is NOT_HERMITIAN.
        tol, mask: as in `eig`.

    Returns:
        A `Solution` whose ``vector`` (..., n, n) is unitary. Its ``value`` (..., n) holds dual
        numbers in A's type, so ``value.real`` is a `DualNumber`.

    >>> import dqjax as dq
    >>> print(f"{dq.eigh(dq.DualNumber([[2.0, 1.0], [1.0, 2.0]], 1.0)).value:.1f}")
    [1.0 + 0.0ε, 3.0 + 2.0ε]
    """
    A = as_operator(A)
    require_factorisation(A, results=1)
    return _solve(Problem.checked(A, tol, mask=mask), Request(A.n, "SR"), "eigh")


@lenient
def inverse_iteration(
    A: MatrixLike,
    v0: Dual | ArrayLike,
    *,
    sigma: Dual | ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
) -> Solution:
    """The eigenpair that lies near a vector, such as the same pair before the matrix changed.

    It need not be dominant, real or simple. Among the unit factors that an eigenvector may have,
    this takes the one that brings it nearest to ``v0``, so that a tracked vector does not jump.

    Args:
        A: a dual array (..., n, n) or a `SparseMatrix`. An `Operator` is made dense. Dual real
            input gives a dual complex pair.
        v0: the start (..., n).
        sigma: a fixed shift, to find the eigenvalue nearest to it from any start. Without one, the
            shift is the Rayleigh quotient of each iterate, which takes about 3 steps from a good
            start, and leads from a poor one to any pair.
        tol: as in `dominant_eig`.
        max_iter: the most steps, by default 200. It is static under jit.

    Returns:
        A `Solution` with ``value`` (...) and ``vector`` (..., n). Leading axes of A, v0, sigma and
        tol broadcast.

    >>> import dqjax as dq
    >>> A = dq.DualNumber([[3.0, 1.0], [0.0, 1.0]], [[1.0, 0.0], [2.0, 0.0]])
    >>> print(f"{dq.inverse_iteration(A, dq.DualNumber([-0.4, 1.0])).value.real:.1f}")
    1.0 - 1.0ε
    """
    if v0 is None:
        raise TypeError("v0 must be a dual vector, got None; for a pair without a start, use eigs")
    steps = 200 if max_iter is None else checked_count("max_iter", max_iter)
    problem = Problem.checked(complexified(as_operator(A)), tol, shift=sigma, v0=v0)
    return _solve(problem, Request(1, "near", max_products=steps, single=True), "inverse iteration")


def _solve(problem: Problem, request: Request, task: str, method: str = "auto") -> Solution:
    return solve(problem, request, route(problem, request, task, method))


def checked_request(
    A: LinearMap,
    k: int,
    which: str,
    sigma: Dual | ArrayLike | None,
    max_iter: int | None,
    allow_defective: bool,
) -> Request:
    k = checked_count("k", k)
    if k > A.n:
        raise ValueError(f"k must be at most the order of A, {A.n}; got {k}")
    if which not in ("LM", "LR", "SR"):
        raise ValueError(
            f"which must be 'LM', 'LR' or 'SR', got {which!r}; for the smallest, pass sigma=0"
        )
    if sigma is not None and which != "LM":
        raise ValueError(f"sigma asks for the nearest eigenvalues, so which={which!r} cannot apply")
    products = 5000 * (k + 3) if max_iter is None else checked_count("max_iter", max_iter)
    return Request(k, which if sigma is None else "near", bool(allow_defective), products)
