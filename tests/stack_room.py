"""Room for deep Python stacks, such as those of JAX while it traces.

CPython keeps frames in chunks of 16 KiB, and asks the system for a new one each time that a call
crosses the end of the last. One huge frame gets a chunk with a megabyte to spare for its callees.
"""


def with_room(function):
    return function()


with_room.__code__ = with_room.__code__.replace(co_stacksize=2**17)
