"""Splits vectors into components and joins them again, for arrays and stand-ins alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sqmc.compiler.lifting import find_graph
from sqmc.compiler.staging import find_stage


def join(components: Sequence[Any]) -> Any:
    """Return the vector of some components, as a vector law's ``ppf`` should.

    Parameters
    ----------
    components : sequence of d numbers or arrays
        Arrays are broadcast against one another.

    Returns
    -------
    ndarray, shape (d, ...)
    """
    if (graph := find_graph(components)) is not None:
        return graph.call(np.array, (list(components),))
    if find_stage(components) is not None:
        return np.array(components, dtype=object)
    return np.stack(np.broadcast_arrays(*components))


def split(vector: Any, size: int, what: str) -> list[Any]:
    """Return the components along the first axis, checking that there are ``size`` of them."""
    found = count(vector)
    if found != size:
        raise ValueError(
            f"{what} needs {size} components along its first axis, but "
            + ("it is a scalar." if found is None else f"it has {found}.")
        )
    return [vector[i] for i in range(size)]


def count(vector: Any) -> int | None:
    """Return the number of components, or None for a scalar."""
    try:
        return len(vector)
    except TypeError:
        return None
