"""Which of the paper's assumptions a matrix meets, and so whether the power methods converge."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from dqjax.algebra.derivatives import no_derivative
from dqjax.algebra.dual import Dual
from dqjax.operators.dense import MatrixLike, as_operator, complexified
from dqjax.runtime.backend import once_or_twice, xp
from dqjax.runtime.factorizations import finite, singular_values
from dqjax.runtime.promotion import lenient
from dqjax.runtime.records import Waitable, is_concrete, is_printable, record
from dqjax.solvers.dense.balance import Structure, balance
from dqjax.solvers.dense.dual_parts import Reduction, reduce
from dqjax.solvers.dense.eigensolver import decompose
from dqjax.solvers.dense.schur import Blocks, Decomposition
from dqjax.solvers.driver import for_each_matrix
from dqjax.solvers.routes import require_factorisation
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.ordering import coincide
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import length, width
from dqjax.solvers.rules.stopping import precision

Text = str | None | np.ndarray  # an array of them for a batch

_ONLY_FIRST = "Assumption 1 holds, so a dominant eigenpair exists, but the matrix is in case"
# For each verdict: the strongest assumption that holds, the case, and what they mean.
_VERDICTS = (
    (None, None, "The matrix holds NaN or infinity, so nothing can be said of it."),
    (
        None,
        "i",
        "No assumption holds. The matrix is in case (i): different standard eigenvalues share "
        "the largest magnitude.",
    ),
    (
        None,
        "ii",
        "No assumption holds. The matrix is in case (ii): the dominant standard eigenvalue is "
        "defective, so there may be no dominant eigenpair, or infinitely many.",
    ),
    (
        "1",
        "iii",
        f"{_ONLY_FIRST} (iii): the dominant standard eigenvalue is non-real and repeated.",
    ),
    (
        "1",
        "iv",
        f"{_ONLY_FIRST} (iv): the dominant standard eigenvalue is repeated, and its eigenvectors "
        "do not all share one dual part.",
    ),
    (
        "1",
        "v",
        f"{_ONLY_FIRST} (v): the dominant eigenvalue is repeated, with a real standard part and "
        "a non-real dual part.",
    ),
    ("2(i)", None, "Assumption 2(i) holds: the strictly dominant eigenvalue is a dual number."),
    (
        "2(ii)",
        None,
        "Assumption 2(ii) holds: the strictly dominant eigenvalue is simple, but not real.",
    ),
    (
        "3",
        None,
        "Assumption 3 holds: the strictly dominant eigenvalue has a full set of eigenvectors.",
    ),
)
_NOT_FINITE, _I, _II, _III, _IV, _V, _REAL, _SIMPLE, _COMPLEX = range(len(_VERDICTS))


@record
@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Waitable):
    """What `diagnose` found. Printing it gives a few sentences.

    Attributes:
        rate: |λ₂ / λ₁| for the standard part, where λ₂ is the next eigenvalue that differs from λ₁.
            If a power method converges, each step shrinks its residual by this factor.
        algebraic_multiplicity, geometric_multiplicity: of the dominant standard eigenvalue.
        multiplicity: the most independent eigenvectors of any one eigenvalue of A with that
            standard part; 0 if that part is defective, when the count is not defined.
        certain: False if the matrix is within ``tol`` of another verdict.
        tol: that relative distance.
        spectrum: the standard eigenvalues of A_s, (..., n), by decreasing magnitude.
    """

    _verdict: Array
    rate: Array
    algebraic_multiplicity: Array
    geometric_multiplicity: Array
    multiplicity: Array
    certain: Array
    tol: Array
    spectrum: Array

    def _look_up(self, column: int) -> Text:
        return np.array([row[column] for row in _VERDICTS], object)[np.asarray(self._verdict)]

    @property
    def assumption(self) -> Text:
        """The strongest that holds: "2(i)", "2(ii)", "3", "1" or None. Not under jit."""
        return self._look_up(0)

    @property
    def case(self) -> Text:
        """Why the power method fails, "i" to "v", or None. Not under jit."""
        return self._look_up(1)

    @property
    def power_method_converges(self) -> Array:
        """Whether it converges from almost every start, given enough steps."""
        return self._verdict >= _REAL

    @property
    def adjoint_power_method_converges(self) -> Array:
        """Likewise for Algorithm 2."""
        return self.power_method_converges & (self._verdict != _SIMPLE)

    def __repr__(self) -> str:
        if not is_printable(self, self.rate):
            return f"Diagnosis(rate={self.rate!r})"
        if self.rate.ndim:
            return f"Diagnosis(assumption={self.assumption}, case={self.case}, rate={self.rate})"
        sentences = [str(self._look_up(2))]
        if int(self._verdict) != _NOT_FINITE:
            sentences += [self._multiplicities(), self._prediction(), self._confidence()]
        return "\n".join(sentences)

    def _multiplicities(self) -> str:
        value = complex(np.asarray(self.spectrum)[0])
        imaginary = f" {'+-'[value.imag < 0]} {abs(value.imag):.6g}i" * (value.imag != 0)
        count = int(self.multiplicity)
        return (
            f"The dominant standard eigenvalue {value.real:z.6g}{imaginary} has algebraic "
            f"multiplicity {self.algebraic_multiplicity} and geometric multiplicity "
            f"{self.geometric_multiplicity}"
            + (f"; with its dual part, the multiplicity is {count}." if count else ".")
        )

    def _prediction(self) -> str:
        verdict, rate = int(self._verdict), float(self.rate)
        if verdict < _REAL:
            return "Neither power method converges." + " Use dominant_eig." * (verdict != _II)
        who = "Both power methods converge"
        if verdict == _SIMPLE:
            who = "The adjoint power method fails, and the power method converges"
        digits = math.log(precision(self.rate.dtype).tolerance)
        steps = max(2, math.ceil(digits / math.log(min(rate, 1 - 1e-16)))) if rate > 0 else 2
        advice = " Use dominant_eig, or raise max_iter." * (steps > 800)
        shown = 6 if rate < 0.999 else 12
        return f"{who} at the rate {rate:.{shown}g}, in about {steps} steps.{advice}"

    def _confidence(self) -> str:
        tol = f"{float(self.tol):.1e}"
        if np.asarray(self.certain):
            return f"No boundary between cases lies within the relative tolerance {tol}."
        return (
            f"But the matrix is within the relative tolerance {tol} of a boundary between cases: "
            "too near to tell."
        )


@lenient
def diagnose(A: MatrixLike, *, tol: float | None = None) -> Diagnosis:
    """Whether and how fast the power methods converge on A, and why. It factorises A densely.

    Args:
        A: a dual array (..., n, n). A `SparseMatrix` or an `Operator` is made dense.
        tol: differences at the level of rounding error count as zero. A larger one below ``tol``
            times the scale of its part of A makes the verdict uncertain. The default is 1.5e-8 in
            float64 and 3.5e-4 in float32.

    Returns:
        A `Diagnosis`, which prints as a few sentences. It has the paper's ``assumption`` or
        ``case``, the ``rate`` |λ₂ / λ₁|, the multiplicities of the dominant eigenvalue,
        ``power_method_converges``, ``adjoint_power_method_converges`` and ``certain``, each (...).
        The rate is that of a method that converges, and says nothing about one that does not.
        Its derivative is NaN.

    >>> import jax, dqjax as dq
    >>> diagnose(dq.laplacian(dq.random.cycle(jax.random.key(0), 5))).case
    'iii'
    """
    A = complexified(as_operator(A))
    require_factorisation(A)
    if tol is not None and not tol >= 0:
        raise ValueError(f"tol must be zero or positive, got {tol}")
    near = precision(A.real_dtype).eps ** 0.5 if tol is None else float(tol)
    result = for_each_matrix(_diagnose, Problem.checked(A, near))
    return result if is_concrete(A) else _without_derivative(result, A.todense())


def _without_derivative(result: Diagnosis, A: Dual) -> Diagnosis:
    """Its numbers move with A_s, so a derivative of zero would be wrong."""
    entries, always = lax.collapse(A.standard, A.ndim - 2), xp.ones((), bool)
    return replace(
        result,
        rate=no_derivative(result.rate, always, entries, (-1,)),
        spectrum=no_derivative(result.spectrum, always, entries[..., None, :], (-1,)),
    )


class _Copies(NamedTuple):
    """What the dual parts of the dominant eigenvalue's copies are like, counted in the adjoint."""

    most: Array  # the independent eigenvectors of any one of them
    real: Array  # whether that one is a dual number
    doubt: Array


def _diagnose(problem: Problem) -> Diagnosis:
    tol, matrix = xp.asarray(problem.tol), Stored.of(problem.dense())
    rule, matrix = problem._replace(tol=None).measured(matrix)[0], matrix.map(finite)
    structure, paired, eps = Structure.of(matrix), bool(matrix.ring.tail), rule.precision.eps
    rule, scaled = balance(matrix, rule, structure.scaling(matrix))

    def dual_parts(found: Decomposition) -> tuple[tuple[Reduction, Array], Blocks, Array]:
        """The reduced matrix of the dominant eigenvalue, whose eigenvalues are its dual parts."""
        reduction = reduce(found, scaled.parts.dual, eps, xp.ones(len(found.T), bool))
        top = xp.argmax(_moduli(found, eps))
        own = reduction.copies[top]
        inside, identity = own[:, None] & own, xp.eye(len(own), dtype=bool)
        R = xp.where(inside & ~reduction.defective[top], finite(reduction.coupling.dual), 0)
        real, floor = (own & found.clusters.real).any(), reduction.dual_floor(eps)
        blocks = Blocks(R, inside | identity, own & real, xp.where(own, floor, 0))
        return (reduction, top), blocks, own.any()

    whole = Blocks.of(scaled.parts.standard, structure.rows_reach(matrix), paired)
    first, reduced = once_or_twice(partial(decompose, eps=eps), dual_parts, whole)
    reduction, top = first
    found, clusters = reduction.standard, reduction.standard.clusters

    values = xp.where(clusters.real, clusters.centre.real, clusters.centre)
    modulus = _moduli(found, eps)
    own, others, size = reduction.copies[top], ~reduction.similar[top], xp.abs(values[top])
    real = (own & clusters.real).any()
    count, copies = reduction.similar[top].sum() // width(matrix.ring), 1 + real
    gap = modulus[top] - modulus
    tied = others & coincide(modulus, found.radius, modulus[top], found.radius[top])
    defective, near = reduction.defective[top], tol * xp.maximum(xp.minimum(1, modulus[top]), size)
    actions = _actions(reduction, top)
    duals = _dual_copies(reduced, own, real, tol)
    multiplicity = xp.clip(duals.most // (1 + duals.real), 1, count)

    conditions = {
        _NOT_FINITE: ~rule.finite,
        _I: tied.any(),
        _II: defective,
        _III: paired & (count > 1) & ~real,
        _IV: multiplicity < count,
        _COMPLEX: xp.asarray(not paired),
        _REAL: duals.real,
        _V: count > 1,
    }
    verdict = xp.select(list(conditions.values()), list(conditions), _SIMPLE)

    # Everything that the verdict took to be nonzero must be clearly so.
    doubt = xp.any(others & ~tied & (gap <= near)) | xp.any(
        tied & (xp.abs(values - values[top]) <= near)
    )
    doubt |= paired & ~real & (xp.abs(values[top].imag) <= near)
    doubt |= (defective & (actions[0] <= tol)) | (duals.doubt & ~defective & ~tied.any())
    rank = xp.maximum((actions > xp.minimum(actions[0] / 2, eps**0.5)).sum() // copies, 1)
    second = xp.where(others, xp.abs(values), 0).max()
    order = xp.argsort(xp.where(clusters.upper, -modulus, np.inf), stable=True)[: matrix.n]
    dtype = rule.precision.dtype
    return Diagnosis(
        verdict.astype(np.int32),
        xp.where(tied.any(), 1, xp.where(size > 0, xp.minimum(second / size, 1), 0)).astype(dtype),
        count.astype(np.int32),
        xp.maximum(count - defective * rank, 1).astype(np.int32),
        (multiplicity * ~defective).astype(np.int32),
        rule.finite & ~doubt,
        tol,
        (values[order] * rule.unit_s).astype(np.result_type(dtype, np.complex64)),
    )


def _moduli(found: Decomposition, eps: float) -> Array:
    """A cluster stands at its centre, unless it is so scattered that a member may be the top."""
    clusters = found.clusters
    size = xp.abs(xp.where(clusters.real, clusters.centre.real, clusters.centre))
    return size + xp.maximum(clusters.spread - eps**0.25, 0)


def _actions(reduction: Reduction, top: Array) -> Array:
    """The singular values of the matrix by which the copies of an eigenvalue act on each other."""
    own, found = reduction.copies[top], reduction.standard
    E = xp.where(own[:, None] & own, finite(reduction.coupling.standard), 0)
    # Within a block, the scatter of the eigenvalues is part of that action.
    E = E + xp.diag(xp.where(own & found.defective, xp.diagonal(found.T) - found.value, 0))
    # Between blocks any action counts, however weak the arcs that carry it.
    size = length(E.T)
    E = E / xp.where((size > 0) & ~reduction.genuine & ~found.defective, size, 1)
    return singular_values(E)


def _dual_copies(found: Decomposition, own: Array, real: Array, tol: Array) -> _Copies:
    clusters, own = found.clusters, own[found.order]
    mode = xp.argmax(xp.where(own, clusters.same.sum(1), 0))
    members, value = clusters.copies[mode], found.value[mode]
    action = xp.where(members[:, None] & members, finite(found.vectors.coupling), 0)
    action += xp.diag(xp.where(members, xp.diagonal(found.T) - value, 0))
    singular = singular_values(action)
    near, counted = (
        tol * xp.maximum(1, xp.abs(value)),
        found.defective[mode] & (singular > found.radius[mode]),
    )

    doubt = xp.any(
        own & ~clusters.same[mode] & (xp.abs(clusters.centre - clusters.centre[mode]) <= near)
    )
    doubt |= real & ~clusters.real[mode] & (xp.abs(value.imag) <= near)
    doubt |= xp.any(counted & (singular <= near))
    return _Copies(members.sum() - counted.sum(), clusters.real[mode], doubt)
