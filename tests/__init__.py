import gc

# Tracing makes many objects and few cycles, so the collector would mostly search in vain. This also
# reaches the processes that tests start with ``python -m tests.…``.
gc.set_threshold(200_000, 30, 100)
