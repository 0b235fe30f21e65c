"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A new file that takes the place of ``path`` when the block ends without an error."""
    if os.path.exists(path) and not os.path.isfile(path):  # a device or pipe is never replaced
        with open(path, "wb") as file:
            yield file
        return
    target = os.path.realpath(path)  # write through a link, and keep it
    draft = os.path.join(os.path.dirname(target), f".dqjax-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, path) from None  # not the draft's name
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)
