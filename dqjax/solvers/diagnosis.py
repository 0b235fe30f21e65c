"""Which of the paper's assumptions a matrix meets, and so whether the power methods converge."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.algebra.records import is_concrete
from dqjax.operators.dense import as_operator
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.devices import each_member
from dqjax.solvers.dense.reduction import dual_clusters, nullity, reduce_cluster, shifted
from dqjax.solvers.dense.spectrum import merits, require_factorisation, scaled_spectrum
from dqjax.solvers.linear.correction import complexified
from dqjax.solvers.rules.ordering import Target
from dqjax.solvers.rules.stopping import precision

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What `diagnose` found. Printing it gives a few sentences.

    Attributes:
        rate: |λ₂ / λ₁| for the standard part, the factor by which a step shrinks the residual.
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

    def _look_up(self, column: int) -> Any:
        return np.array([row[column] for row in _VERDICTS], object)[np.asarray(self._verdict)]

    @property
    def assumption(self) -> Any:
        """The strongest that holds: "2(i)", "2(ii)", "3", "1" or None. Not under jit."""
        return self._look_up(0)

    @property
    def case(self) -> Any:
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
        if not (is_concrete(self) and isinstance(self.rate, (Array, np.ndarray, np.generic))):
            return f"Diagnosis(rate={self.rate!r})"
        if self.rate.ndim:
            return f"Diagnosis(assumption={self.assumption}, case={self.case}, rate={self.rate})"
        sentences = [self._look_up(2)]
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


def diagnose(A: Any, *, tol: float | None = None) -> Diagnosis:
    """Whether and how fast the power methods converge on A, and why. It factorises A densely.

    Differences at the level of rounding error count as zero. A larger one below ``tol`` times
    the scale of its part of A makes the verdict uncertain; the default is 1.5e-8 in float64 and
    3.5e-4 in float32.

    >>> import jax, dqjax as dq
    >>> diagnose(dq.laplacian(dq.random.cycle(jax.random.key(0), 5))).case
    'iii'
    """
    A = complexified(as_operator(A))
    require_factorisation(A)
    if tol is not None and not tol >= 0:
        raise ValueError(f"tol must be zero or positive, got {tol}")
    return _diagnose_batch(A, precision(A.real_dtype).eps ** 0.5 if tol is None else float(tol))


@jax.jit
def _diagnose_batch(A: LinearMap, tol: Array) -> Diagnosis:
    one = partial(_diagnose, jnp.asarray(tol, A.real_dtype))
    return each_member(one, (lax.stop_gradient(A),), A.core_ndims())


def _diagnose(tol: Array, A: LinearMap) -> Diagnosis:
    rule, spectrum = scaled_spectrum(A, None)
    classes, eps, paired = spectrum.classes, rule.precision.eps, bool(A.ring.tail)
    merit = merits(spectrum, Target(), eps)
    top = classes.entry(jnp.argmax(merit))
    others, size = classes.label != top.label, jnp.abs(top.centre)
    gap = merit.max() - merit
    tied = others & (gap <= jnp.maximum(classes.error, top.error))

    reduction = reduce_cluster(spectrum.standard, spectrum.dual, top)
    small, copies = dual_clusters(reduction, top.real, eps), 1 + top.real
    mode = small.entry(jnp.argmax(jnp.where(small.chosen, small.size, 0)))
    # The padding must not count as null space, so it is moved away from zero.
    matrix = jnp.where(reduction.inside, shifted(reduction.matrix, mode.centre), 0)
    matrix += jnp.diag(~reduction.inside) * (1 + jnp.abs(matrix).max())
    singular = jnp.linalg.svd(jnp.where(reduction.defective, 0, matrix), compute_uv=False)
    multiplicity = jnp.clip(nullity(singular, mode) // (1 + mode.real), 1, mode.size)

    repeated = top.size > 1
    conditions: dict[int, Any] = {
        _NOT_FINITE: ~rule.finite,
        _I: tied.any(),
        _II: reduction.defective & repeated,
        _III: paired & repeated & ~top.real,
        _IV: multiplicity < top.size,
        _COMPLEX: not paired,
        _REAL: mode.real,
        _V: repeated,
    }
    verdict = jnp.select(list(conditions.values()), list(conditions), _SIMPLE)

    # Everything that the verdict took to be nonzero must be clearly so.
    near, near_dual = tol * jnp.maximum(1, size), tol * jnp.maximum(1, jnp.abs(mode.centre))
    apart = jnp.abs(small.centre - mode.centre)
    doubts = [
        jnp.any(others & ~tied & (gap <= near)),
        jnp.any(tied & (jnp.abs(classes.centre - top.centre) <= near)),
        paired & ~top.real & (jnp.abs(top.centre.imag) <= near),
        (reduction.singular <= near).sum() > jnp.maximum(reduction.nullity, copies),
        jnp.any(small.chosen & (small.label != mode.label) & (apart <= near_dual)),
        top.real & ~mode.real & (jnp.abs(mode.centre.imag) <= near_dual),
        (singular <= near_dual).sum() > jnp.maximum(nullity(singular, mode), 1 + mode.real),
    ]
    doubts[4:] = [doubt & ~reduction.defective & ~tied.any() for doubt in doubts[4:]]
    values = jnp.where(classes.real, classes.centre.real, classes.centre)
    second = jnp.where(others, jnp.abs(values), 0).max()
    return Diagnosis(
        verdict,
        jnp.where(tied.any(), 1, jnp.where(size > 0, jnp.minimum(second / size, 1), 0)),
        top.size,
        jnp.clip(reduction.nullity // copies, 1, top.size),
        jnp.where(conditions[_II], 0, multiplicity),
        rule.finite & ~jnp.stack(doubts).any(),
        tol,
        values[jnp.argsort(-merit)] * rule.unit_s,
    )
