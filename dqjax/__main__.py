"""``python -m dqjax`` is the ``dqjax`` command."""

import sys

from dqjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
