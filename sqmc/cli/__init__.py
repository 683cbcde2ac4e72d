"""The ``sqmc`` command: thin commands over the library."""

from sqmc.cli.entry import main

__all__ = ["main"]
