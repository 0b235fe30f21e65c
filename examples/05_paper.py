"""The experiments of Yang, Qi and Cui's section 4, and their three examples of failure.

Prints how each run ends, draws the residuals, and sets Table 1 beside the published one.
It needs the plot extra.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import dqjax as dq

jax.config.update("jax_enable_x64", True)

TOL = 1e-10
METHODS = {"PM": dq.power_method, "DCAM-PM": dq.adjoint_power_method}

# As printed: w x y z of the standard part, then of the dual part.
ARCS_3 = [
    [-0.68, 0.60, 0.41, -0.12, -0.22, -0.47, 0.32, 0.02],
    [0.89, 0.32, -0.03, 0.32, -0.25, 0.39, -0.30, 0.29],
    [-0.75, -0.44, -0.16, 0.47, 0.05, 0.72, -0.32, 0.65],
]
START_3 = [
    [0.58, 0.38, -2.28, -0.70, -0.63, 0.06, -0.09, -0.42],
    [-0.27, 1.71, 1.29, 0.06, -0.53, 1.26, 1.25, 0.76],
    [-0.50, -0.23, 1.26, -0.61, 0.82, -3.16, 1.30, 0.00],
]
ARCS_4 = [
    [-0.34, -0.15, 0.81, -0.46, -0.17, 0.42, 0.03, 0.05],
    [0.06, 0.82, -0.50, -0.27, -0.57, -0.18, -0.54, 0.32],
    [0.14, -0.40, 0.56, 0.71, -0.40, -0.61, 1.16, -1.17],
    [0.25, 0.11, -0.91, 0.30, -1.08, -0.72, -0.12, 0.82],
]
START_4 = [
    [2.21, 1.13, -0.03, -0.02, -0.64, -0.71, -1.17, 0.54],
    [-1.34, 1.40, -0.97, -1.52, -1.41, 0.39, -0.88, 1.90],
    [-1.49, 0.75, 0.03, -0.07, -1.28, 0.38, 2.72, -0.18],
    [-0.03, 0.06, 0.20, 0.82, -0.42, 1.52, -0.99, -0.16],
]
# The published residual, iterations and seconds (MATLAB on a Core i9-14900HX), PM then DCAM-PM.
TABLE_1 = {
    10: [(8.45e-11, 62.4, 1.63e-2), (7.77e-11, 66.0, 3.40e-3)],
    20: [(8.07e-11, 62.5, 1.64e-2), (8.50e-11, 67.0, 3.70e-3)],
    50: [(8.51e-11, 62.7, 1.77e-2), (9.09e-11, 68.2, 5.30e-3)],
    100: [(8.26e-11, 62.8, 1.97e-2), (8.25e-11, 69.7, 1.40e-2)],
    200: [(8.18e-11, 63.0, 3.23e-2), (7.79e-11, 70.0, 1.34e-1)],
    500: [(8.39e-11, 62.1, 9.07e-2), (8.32e-11, 71.1, 7.43e-1)],
}


class Experiment(NamedTuple):
    A: Any
    start: Any
    rate: float | None = None  # |λ₂ / λ₁|, where the power method should converge


def quaternions(rows: Any) -> dq.DualQuaternion:
    return dq.DualQuaternion(*np.split(np.array(rows, float), 2, axis=-1))


@partial(jax.jit, static_argnames="balanced")
def cycle(arcs: dq.DualQuaternion, balanced: bool = True) -> Any:
    """The Laplacian of a cycle. Two printed decimals are too few to keep one balanced."""
    nodes = np.arange(len(arcs))
    if balanced:
        arcs = dq.normalize(arcs)
        path = arcs[0]
        for arc in arcs[1:-1]:
            path = path * arc
        arcs = arcs.at[-1].set(path.conj())
    return dq.laplacian(dq.Graph(len(arcs), nodes, np.roll(nodes, -1), arcs))


@partial(jax.jit, static_argnums=(0, 1))
def family(make: Any, n: int) -> tuple[Any, Any]:
    first, second = jax.random.split(jax.random.key(n))
    return dq.laplacian(make(first, n)), dq.random.normal(second, n)


@jax.jit
def hidden(standard: np.ndarray, seed: int = 0) -> tuple[Any, Any]:
    """P⁻¹ (standard + ε) P for a Gaussian P, and a Gaussian start."""
    first, second = jax.random.split(jax.random.key(seed))
    B = dq.DualComplex(standard, np.eye(len(standard)))
    return dq.random.similar(first, B), dq.random.normal(second, len(standard))


def experiments() -> dict[str, Experiment]:
    arcs, start = quaternions(ARCS_4), quaternions(START_4)
    found = {
        "3-cycle": Experiment(cycle(quaternions(ARCS_3)), quaternions(START_3)),
        "4-cycle": Experiment(cycle(arcs), start, 2**0.5 / 2),
        "4-cycle, digits as printed": Experiment(cycle(arcs, balanced=False), start, 2**0.5 / 2),
        "5-cycle": Experiment(*family(dq.random.cycle, 5)),
        "4-wheel": Experiment(*family(dq.random.wheel, 4), 3**0.5 / 3),
        "5-wheel": Experiment(*family(dq.random.wheel, 5), 1 / 2),
        "spectrum 2+i+ε, 1+i+ε": Experiment(*hidden(np.diag([2 + 1j] + [1 + 1j] * 9)), 0.4**0.5),
    }
    for order in 1, 3, 6, 9:
        links = np.diag([0] + [1] * (order - 1) + [0] * (9 - order), 1)
        standard = np.diag([1.1 + 1.1j] + [1 + 1j] * 9) + links
        found[f"Jordan block of order {order}"] = Experiment(*hidden(standard), 1 / 1.1)

    one, i, j, _, epsilon, epsilon_i = np.eye(8)[:6]
    split = np.array([[2, 0, 0], [0, 1, 1], [0, 0, 1]])
    for case, matrix, vector in (
        ("iii", np.eye(2)[..., None] * (i + epsilon_i), [one + epsilon, j]),
        ("iv", np.eye(3)[..., None] * one + split[..., None] * epsilon, [one] * 3),
        ("v", np.eye(2)[..., None] * (one + epsilon_i), [one, j]),
    ):
        found[f"failure in case ({case})"] = Experiment(quaternions(matrix), quaternions(vector))
    return found


def run(experiment: Experiment) -> dict[str, dq.Solution]:
    A, start, _ = experiment
    return {name: method(A, start, tol=TOL, history=True) for name, method in METHODS.items()}


def table_row(n: int) -> list[np.ndarray]:
    """For each method, the mean residual, iterations and seconds over ten matrices."""
    problems = [hidden(np.diag([1.5 + 0j] + [1] * (n - 1)), seed) for seed in range(10)]
    jax.block_until_ready(problems)

    def measure(method: Any, A: Any, start: Any) -> tuple[float, int, float]:
        began = time.perf_counter()
        solution = jax.block_until_ready(method(A, start, tol=TOL, history=True))
        return float(solution.residual), int(solution.iterations), time.perf_counter() - began

    means = []
    for method in METHODS.values():
        measure(method, *problems[0])  # compiles
        means.append(np.mean([measure(method, *problem) for problem in problems], axis=0))
    return means


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("out/paper.png"), help="the picture")
    parser.add_argument("--sizes", type=int, nargs="+", choices=TABLE_1, default=list(TABLE_1))
    args = parser.parse_args(argv)

    figure, standardize = Figure(figsize=(13, 10), layout="constrained"), jax.jit(dq.standardize)
    for panel, (title, experiment) in enumerate(experiments().items(), 1):
        ax = figure.add_subplot(4, 4, panel, title=title)
        for name, solution in run(experiment).items():
            ending = dq.Status(int(solution.status)).name
            if solution.converged:
                ending = f"λ = {standardize(solution.value):.8f}"
            steps = f"{int(solution.iterations):4} steps, residual {solution.residual:.1e}"
            print(f"{title:27} {name:8} {steps}  {ending}")
            rate = experiment.rate if name == "PM" else None
            dq.plot.history(solution, rate=rate, label=name, ax=ax)
        ax.lines[-1].set_linestyle(":")  # where the methods agree, both stay visible
        ax.legend().remove()
        if experiment.rate is None:  # or the axis would magnify rounding error
            ax.set_ylim(1e-3, 1e2)
    labels = "PM", "the predicted rate", "DCAM-PM"
    figure.legend(figure.axes[1].lines, labels, loc="center", bbox_to_anchor=(0.75, 0.13))
    args.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.plot, dpi=80)

    print(f"\nThe residuals are drawn in {args.plot}.\n\nTable 1, with the paper's in brackets\n")
    print("| n | method | residual | iterations | seconds |\n|---|---|---|---|---|")
    for n in args.sizes:
        for name, ours, theirs in zip(METHODS, table_row(n), TABLE_1[n], strict=True):
            cells = zip(ours, theirs, (".2e", ".1f", ".4f"), strict=True)
            print(f"| {n} | {name} |", *(f"{a:{form}} ({b:{form}}) |" for a, b, form in cells))


if __name__ == "__main__":
    main()
