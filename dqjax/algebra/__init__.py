"""The number types, their norms and adjoint maps, and rigid motions."""
