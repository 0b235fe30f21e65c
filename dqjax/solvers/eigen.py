"""The solvers that go past the power method, and the stages that each runs."""

from typing import Any

from jax import Array

from dqjax.operators.dense import as_operator
from dqjax.solvers.dense.hermitian import hermitian_pairs
from dqjax.solvers.dense.spectrum import all_pairs, leading_pairs, require_factorisation
from dqjax.solvers.driver import Stage, solve
from dqjax.solvers.krylov.projection import krylov_pairs
from dqjax.solvers.linear.correction import SMALL, Strategy, complexified, may_factorise
from dqjax.solvers.rules.certify import take_pairs
from dqjax.solvers.rules.problem import Problem, checked_count
from dqjax.solvers.solution import Solution
from dqjax.solvers.split import split_power


def dominant_eig(
    A: Any, *, tol: Any = None, max_iter: int | None = None, key: Array | None = None
) -> Solution:
    """The eigenpair with the largest |λ_s|; ties go by the dual part of |λ|, then the real part.

    It tries a power iteration, then a Krylov method, then a dense factorisation, each only for
    the members of a batch that are still unsolved. A defective dominant eigenvalue gives the
    status DEFECTIVE, and never a smaller eigenvalue.

    Args:
        A: a dual array (..., n, n), a `SparseMatrix` or an `Operator`. Dual real input gives
            a dual complex pair.
        tol: as in `power_method`.
        max_iter: the products with A that the Krylov method may use; by default 20,000.
        key: for the random starts, which are otherwise fixed.

    >>> import jax, dqjax as dq
    >>> L = dq.laplacian(dq.random.cycle(jax.random.key(0), 3))
    >>> print(f"{dq.standardize(dominant_eig(L).value):.4f}")
    1.5000 + 0.8660i + (0.0000 + 0.0000i)ε
    """
    problem = Problem.checked(complexified(as_operator(A)), tol, key)
    later = [(_first, stage) for stage in _stages(problem, 1, "LM", max_iter)]
    return solve(problem, [(split_power, ()), *later], Strategy.DOMINANT)


def eigs(
    A: Any,
    k: int,
    *,
    which: str = "LM",
    sigma: Any = None,
    tol: Any = None,
    max_iter: int | None = None,
    key: Array | None = None,
) -> Solution:
    """k eigenpairs by a restarted Krylov method, with repeated eigenvalues repeated.

    Args:
        A: as in `dominant_eig`.
        k: how many; the value is (..., k) and the vector (..., n, k).
        which: "LM" for the largest magnitudes first, "LR" for the largest real parts, or "SR"
            for the smallest.
        sigma: a real or complex shift, to get the eigenvalues nearest to it instead. A
            `SparseMatrix` is then factorised on the host.
        tol, key: as in `dominant_eig`.
        max_iter: the products with A that it may use; by default 5000 (k + 3).
    """
    A, k = complexified(as_operator(A)), checked_count("k", k)
    if k > A.n:
        raise ValueError(f"k must be at most the order of A, {A.n}; got {k}")
    if which not in ("LM", "LR", "SR"):
        raise ValueError(
            f"which must be 'LM', 'LR' or 'SR', got {which!r}; for the smallest, pass sigma=0"
        )
    if sigma is not None and which != "LM":
        raise ValueError(f"sigma asks for the nearest eigenvalues, so which={which!r} cannot apply")
    problem = Problem.checked(A, tol, key, sigma)
    stages = _stages(problem, k, which if sigma is None else "near", max_iter)
    return solve(problem, stages, Strategy.ANY if sigma is None else Strategy.FACTORISE)


def eig(A: Any, *, tol: Any = None) -> Solution:
    """Every eigenpair of a dense matrix (..., n, n), in the order of `dominant_eig`.

    Each pair has its own status. Dual real input gives dual complex pairs. Where the dual parts
    of a repeated eigenvalue form a Jordan block, its one eigenvector is repeated.
    """
    problem = Problem.checked(complexified(as_operator(A)), tol)
    require_factorisation(problem.A)
    return solve(problem, [(all_pairs, ())], Strategy.ANY)


def eigh(A: Any, *, tol: Any = None) -> Solution:
    """Every eigenpair of a dense Hermitian matrix, ascending; the vectors form a unitary matrix.

    The values are dual numbers held in A's type: ``value.real`` is a `DualNumber`.
    """
    problem = Problem.checked(as_operator(A), tol)
    require_factorisation(problem.A)
    return solve(problem, [(hermitian_pairs, ())], Strategy.ANY)


def _stages(problem: Problem, k: int, which: str, max_iter: int | None) -> list[Stage]:
    """The Krylov method unless the matrix is small, then a factorisation if it is not large."""
    A, dense = problem.A, (leading_pairs, (k, which))
    products = 5000 * (k + 3) if max_iter is None else checked_count("max_iter", max_iter)
    if A.n <= max(SMALL, 6 * k + 30):
        require_factorisation(A)
        return [dense]
    return [(krylov_pairs, (k, which, products))] + [dense] * may_factorise(A)


def _first(method: Any, options: tuple[Any, ...], problem: Problem) -> Solution:
    return take_pairs(method(*options, problem), 0)
