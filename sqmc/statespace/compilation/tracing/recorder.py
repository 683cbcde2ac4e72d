"""A graph that is being traced: the conditions, checks and decisions met on the way."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sqmc.compiler.graph import (
    ON_PARAMETER,
    ON_WHOLE_ARRAY,
    ON_WHOLE_FIELD,
    TRUTH,
    Graph,
    Node,
    evaluate,
)

#: What is the same at every step, and what of that is whole numbers.
WHOLE_FIELDS = ON_WHOLE_FIELD | ON_WHOLE_ARRAY
FIXED = WHOLE_FIELDS | ON_PARAMETER
INT64 = (-(2**63), 2**63 - 1)


class Untraceable(BaseException):
    """Code cannot be put in a graph. It is no Exception, so that the user's code lets it pass."""

    #: Where in the user's code, once that is known.
    place = ""


class Impure(Untraceable):
    """Code draws random numbers or changes something outside itself, so it cannot be run once."""


class Recorder(Graph):
    """A graph, with what tracing knows of the place that it has reached in the code."""

    def __init__(self, parameters: Any = None) -> None:
        super().__init__()
        #: The packed parameters of the model being traced.
        self.parameters = np.zeros(0) if parameters is None else parameters
        #: The conditions under which this place is reached, and those under which Python raises.
        self.path: tuple[Node, ...] = ()
        self.failure = self.false
        #: The values, worked out from whole-number fields, that have shaped the graph.
        self.decisions: dict[Node, Any] = {}
        #: The choices that only set apart a degenerate case, and make no kink in any other.
        self.degenerate: set[Node] = set()
        self.bounds: dict[Node, tuple[int, int]] = {}

    def call(
        self, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any] | None = None
    ) -> Any:
        """Return the result of any call."""
        raise NotImplementedError

    def all_of(self, conditions: Sequence[Node]) -> Node:
        return functools.reduce(self.both, conditions, self.true)

    def unless_failed(self) -> tuple[Node, ...]:
        """Return the conditions under which Python would really get here, without raising first."""
        return self.path if self.failure is self.false else (*self.path, self.invert(self.failure))

    def check(self, is_wrong: Node) -> None:
        """Make the loop fail wherever this place is reached and a condition holds."""
        if is_wrong is not self.false:
            self.failure = self.either(self.failure, self.both(self.all_of(self.path), is_wrong))

    def decide(self, node: Node) -> Any:
        """Return a node's value if whole-number fields settle it, and otherwise None."""
        if node.op == "constant":
            return node.detail
        if node.depends & ~WHOLE_FIELDS:
            return None
        if node not in self.decisions:
            (self.decisions[node],) = evaluate([node], self.parameters)
        return self.decisions[node]

    def range_of(self, node: Node) -> tuple[int, int]:
        """Return the least and greatest that a whole number can be."""
        if node.op == "constant":
            return int(node.detail), int(node.detail)
        if node.op == "cast" and node.operands[0].kind == TRUTH:
            return 0, 1
        return self.bounds.get(node, INT64)

    def bounded(self, node: Node, low: int, high: int) -> Node:
        self.bounds[node] = max(low, INT64[0]), min(high, INT64[1])
        return node

    def symbol(self, value: Any) -> Any:
        """Return any number as a symbol."""
        raise NotImplementedError
