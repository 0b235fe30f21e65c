"""The solvers that go past the power method."""

from jax import Array
from jax.typing import ArrayLike

from dqjax.algebra.promotion import lenient
from dqjax.operators.dense import MatrixLike, as_operator, complexified
from dqjax.operators.protocol import LinearMap
from dqjax.solvers.dense.limits import require_factorisation
from dqjax.solvers.derivative import Strategy
from dqjax.solvers.driver import solve
from dqjax.solvers.plans import plan
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem, checked_count
from dqjax.solvers.solution import Solution
from dqjax.solvers.stages import DENSE, HERMITIAN


@lenient
def dominant_eig(
    A: MatrixLike,
    *,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    key: Array | None = None,
    method: str = "auto",
    allow_defective: bool = False,
) -> Solution:
    """The eigenpair with the largest |λ_s|; ties go by the dual part of |λ|, then the real part.

    It runs stages of rising cost, each only for the members of a batch that are still unsolved.
    A defective dominant eigenvalue gives the status DEFECTIVE, and never a smaller eigenvalue.

    Args:
        A: a dual array (..., n, n), a `SparseMatrix` or an `Operator`. Dual real input gives
            a dual complex pair.
        tol: as in `power_method`.
        max_iter: the products with A that each Krylov method may use; by default 20,000.
        key: for the random starts, which are otherwise fixed.
        method: "squaring", "krylov" or "dense" runs that stage alone.
        allow_defective: where tied blocks make A_s defective, as in a chain of followers with
            equal gains, call the pair converged if its residual passes.

    >>> import jax, dqjax as dq
    >>> L = dq.laplacian(dq.random.cycle(jax.random.key(0), 3))
    >>> print(f"{dq.standardize(dominant_eig(L).value):.4f}")
    1.5000 + 0.8660i + (0.0000 + 0.0000i)ε
    """
    A = complexified(as_operator(A))
    request = checked_request(A, 1, "LM", None, max_iter, allow_defective)
    request = request._replace(single=True, automatic=method == "auto")
    return solve(Problem.checked(A, tol, key), request, plan(A, request, method), Strategy.DOMINANT)


@lenient
def eigs(
    A: MatrixLike,
    k: int,
    *,
    which: str = "LM",
    sigma: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    key: Array | None = None,
    allow_defective: bool = False,
) -> Solution:
    """k eigenpairs, with repeated eigenvalues repeated.

    Args:
        A: as in `dominant_eig`.
        k: how many; the value is (..., k) and the vector (..., n, k).
        which: "LM" for the largest magnitudes first, "LR" for the largest real parts, or "SR"
            for the smallest.
        sigma: a real or complex shift, to get the eigenvalues nearest to it instead.
        tol, key, allow_defective: as in `dominant_eig`.
        max_iter: the products with A that each Krylov method may use; by default 5000 (k + 3).
    """
    A = complexified(as_operator(A))
    request = checked_request(A, k, which, sigma, max_iter, allow_defective)
    return solve(Problem.checked(A, tol, key, sigma), request, plan(A, request), Strategy.ANY)


@lenient
def eig(A: MatrixLike, *, tol: ArrayLike | None = None) -> Solution:
    """Every eigenpair of a dense matrix (..., n, n), in the order of `dominant_eig`.

    Each pair has its own status. Dual real input gives dual complex pairs. Where the dual parts
    of a repeated eigenvalue form a Jordan block, its one eigenvector is repeated.
    """
    A = complexified(as_operator(A))
    require_factorisation(A, results=1)
    return solve(Problem.checked(A, tol), Request(A.n), [DENSE], Strategy.ANY)


@lenient
def eigh(A: MatrixLike, *, tol: ArrayLike | None = None) -> Solution:
    """Every eigenpair of a dense Hermitian matrix, ascending; the vectors form a unitary matrix.

    The values are dual numbers held in A's type: ``value.real`` is a `DualNumber`.
    """
    A = as_operator(A)
    require_factorisation(A, results=1)
    return solve(Problem.checked(A, tol), Request(A.n, "SR"), [HERMITIAN], Strategy.ANY)


def checked_request(
    A: LinearMap,
    k: int,
    which: str,
    sigma: ArrayLike | None,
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
