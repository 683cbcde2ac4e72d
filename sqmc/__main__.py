"""``python -m sqmc`` is the ``sqmc`` command."""

import sys

from sqmc.cli import main

if __name__ == "__main__":
    sys.exit(main())
