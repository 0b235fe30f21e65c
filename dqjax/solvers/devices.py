"""What the solvers need to know about device meshes."""

import jax


def is_local() -> bool:
    """Whether the arrays being traced are certain to lie whole on one device."""
    return jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual
