"""Which stages each solver runs. A stage sees only the matrices that those before it left."""

from math import inf

from dqjax.operators.dense import Dense
from dqjax.operators.protocol import LinearMap
from dqjax.operators.sparse import SparseMatrix
from dqjax.solvers.dense.limits import SMALL, can_fall_back, require_factorisation
from dqjax.solvers.krylov.search import needs_room
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.stages import DENSE, KRYLOV, POWER, SPARSE, SQUARING, Stage

# The first row that fits a matrix gives its stages, on every device.
_ROUTES = (
    # one dominant pair?  storage   largest order   stages
    (True,  LinearMap,    64,    (SQUARING, DENSE)),
    (True,  LinearMap,    SMALL, (POWER, SQUARING, DENSE)),
    (True,  Dense,        512,   (POWER, SQUARING, DENSE)),
    (True,  Dense,        2048,  (POWER, SQUARING, KRYLOV, DENSE)),
    (True,  SparseMatrix, inf,   (POWER, SPARSE)),
    (True,  LinearMap,    inf,   (POWER, KRYLOV, DENSE)),
    (False, SparseMatrix, inf,   (SPARSE,)),
    (False, LinearMap,    inf,   (KRYLOV, DENSE)),
)  # fmt: skip
_METHODS = {"squaring": SQUARING, "krylov": KRYLOV, "dense": DENSE}


def is_factorised(A: LinearMap, request: Request) -> bool:
    """Whether k pairs come straight from the whole spectrum."""
    return not request.single and A.n <= max(SMALL, needs_room(request.k))


def plan(A: LinearMap, request: Request, method: str = "auto") -> tuple[Stage, ...]:
    """The stages of `dominant_eig`, `eigs` or `eig`. A dense one that cannot fit is left out."""
    if method not in ("auto", *_METHODS):
        raise ValueError(f"method must be one of 'auto', {str([*_METHODS])[1:-1]}; got {method!r}")
    if method != "auto" or is_factorised(A, request):
        stage = _METHODS.get(method, DENSE)
        if stage is not KRYLOV:
            require_factorisation(A)
        return (stage,)
    stages = next(
        stages
        for single, storage, order, stages in _ROUTES
        if single == request.single and isinstance(A, storage) and A.n <= order
    )
    return tuple(x for x in stages if x not in (SQUARING, DENSE) or can_fall_back(A))
