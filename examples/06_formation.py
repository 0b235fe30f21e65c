"""Six agents on a ring: check their desired poses, then steer them into formation."""

import jax
import numpy as np

import dqjax as dq

jax.config.update("jax_enable_x64", True)

# Each agent wants the next one 2 m ahead and turned by 60°, which closes a hexagon.
agents = np.arange(6)
turn = [np.cos(np.pi / 6), 0, 0, np.sin(np.pi / 6)]
ahead = np.tile([2.0, 0, 0], (6, 1))
graph = dq.Graph(6, agents, np.roll(agents, -1), dq.rigid.from_rotation_translation(turn, ahead))
print(dq.check_balance(graph))

# With one side 10 cm longer, no formation meets all six wishes.
ahead[3, 0] += 0.1
print(dq.check_balance(graph.with_weight(dq.rigid.from_rotation_translation(turn, ahead))))

run = dq.simulate_formation(graph, dq.random.unit(jax.random.key(0), 6), steps=100)
print(run)

times, error = np.asarray(run.times)[40:], np.asarray(run.error)[40:]
observed = -np.polyfit(times, np.log(error), 1)[0]
print(f"rate: {dq.formation_rate(graph).rate:.3f} predicted, {observed:.3f} observed")

positions = np.asarray(dq.rigid.translation(run.poses[-1]))
print("sides:", np.linalg.norm(positions - np.roll(positions, 1, 0), axis=1).round(6))
