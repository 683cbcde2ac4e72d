"""The lock that must be held while a graph is added to or compiled."""

from numba.core.compiler_lock import global_compiler_lock

__all__ = ["global_compiler_lock"]
