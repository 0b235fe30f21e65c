"""Move the dominant eigenvalue of a graph to 10.5 + 0.1ε by gradient descent on its arc weights."""

import jax

import dqjax as dq

jax.config.update("jax_enable_x64", True)

graph = dq.random.digraph(jax.random.key(1), 5, num_arcs=16)
target = dq.DualNumber(10.5, 0.1)


def loss(weight: dq.DualQuaternion) -> tuple[jax.Array, dq.Solution]:
    poses = dq.normalize(weight)  # so that the weights stay rigid motions
    solution = dq.power_method(dq.laplacian(graph.with_weight(poses), directed=False))
    miss = solution.value.real - target
    return miss.standard**2 + miss.dual**2, solution


@jax.jit
def step(weight: dq.DualQuaternion) -> tuple[dq.DualQuaternion, dq.Solution]:
    gradient, solution = jax.grad(loss, has_aux=True)(weight)
    return weight - 0.5 * gradient, solution


weight = graph.weight
for i in range(201):
    weight, solution = step(weight)
    if not solution.converged:
        raise SystemExit(solution.message)
    if i % 40 == 0:
        print(f"step {i:3}: λ = {solution.value.real:.6f}")
