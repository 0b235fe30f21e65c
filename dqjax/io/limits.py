"""How much an archive may hold."""

from dqjax.runtime.memory import capacity

MAX_EXPANSION = 100
FREE_EXPANSION = 2**30  # a dense Laplacian is nearly all zeros, and shrinks 1000 times


def check_expansion(expanded: int, stored: int) -> None:
    """Refuse an archive of ``stored`` bytes before it is unpacked to ``expanded`` bytes."""
    if expanded > max(FREE_EXPANSION, MAX_EXPANSION * stored):
        raise ValueError(
            f"the archive would expand from {stored:,} bytes to {expanded / 2**30:.3g} GiB, over "
            f"the limit of {FREE_EXPANSION >> 30} GiB or {MAX_EXPANSION} times its size, "
            "whichever is more; if you trust it, save it again without compression"
        )
    check_memory(2 * expanded, "loading the archive")  # the arrays, and JAX's copy of them


def check_memory(size: float, what: str) -> None:
    """Raise MemoryError if ``what`` needs more bytes than there are."""
    if size > capacity():
        raise MemoryError(
            f"{what} needs about {size / 2**30:.3g} GiB, and there are {capacity() / 2**30:.3g} GiB"
        )
