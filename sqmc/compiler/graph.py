"""A computation as a graph of operations on single numbers.

Equal operations on equal operands are one node, so nothing is computed twice, and a node is always
younger than its operands. A graph has no branches: it computes both sides, and selects.
"""

import importlib
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

#: The kinds of value, by NumPy's letters. A bundle has several, which ``part`` nodes pick out.
TRUTH, WHOLE, FLOAT, BUNDLE = "b", "i", "f", "-"
TYPES: dict[str, Any] = {TRUTH: np.bool_, WHOLE: np.int64, FLOAT: np.float64}

#: What a node can depend on, as bits: whole-number fields, single and in arrays; the other fields;
#: the step, with its covariates and observation; and the particle.
ON_WHOLE_FIELD, ON_WHOLE_ARRAY, ON_PARAMETER, ON_STEP, ON_PARTICLE = (1 << i for i in range(5))
#: The variables of a loop nested k deep have this bit, shifted k places.
ON_LOOP = 1 << 5


class Node:
    """One operation. See `OPERATIONS` for those that are plain arithmetic.

    The others are the leaves ``constant``, ``time``, ``pass``, ``observed``, ``slot`` and
    ``carried``; ``load`` and ``address``, into the parameters or a `Table`; ``row``, which reads
    the block; and the bundles ``product``, ``marginal``, ``loop`` and ``opaque``.
    """

    __slots__ = ("depends", "detail", "kind", "number", "op", "operands")

    def __init__(
        self, op: str, operands: tuple["Node", ...], kind: str, detail: Any, depends: int, n: int
    ) -> None:
        self.op, self.operands, self.kind = op, operands, kind
        self.detail, self.depends, self.number = detail, depends, n


class Table:
    """A constant array of doubles that compiled code indexes."""

    def __init__(self, values: Any) -> None:
        self.values = np.array(values, dtype=np.float64).ravel()


class Matrix(NamedTuple):
    """The detail of a ``product``, whose operands are the matrix's address and then a vector."""

    n_rows: int
    #: How far apart the rows lie, and the entries of one row.
    strides: tuple[int, int]
    #: Whether all is zero above the diagonal.
    lower: bool = False


class Instruction(NamedTuple):
    """A node without its graph. Its operands are the positions of earlier instructions."""

    op: str
    operands: tuple[int, ...]
    kind: str
    detail: Any


Routine: TypeAlias = tuple[Instruction, ...]


class Loop(NamedTuple):
    """The detail of a ``loop``, which updates some variables for as long as a condition holds.

    Its operands are their first values, and then whatever else the body reads. The body starts
    with one instruction for each operand. The loop's parts are the variables' last values.
    """

    body: Routine
    again: int
    updates: tuple[int, ...]


def _from_scipy(name: str) -> Any:
    return lambda x: getattr(importlib.import_module("scipy.special"), name)(x)


#: Functions of LLVM and libm that a ``library`` node can name, with their forms in Python.
LIBRARY: dict[str, Any] = {
    "llvm.copysign.f64": np.copysign,
    "llvm.rint.f64": np.rint,
    "llvm.trunc.f64": np.trunc,
    "pow": np.power,
    "fmod": np.fmod,
    "hypot": np.hypot,
    "cbrt": np.cbrt,
    "log2": np.log2,
    "log10": np.log10,
    "asin": np.arcsin,
    "acos": np.arccos,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": _from_scipy("erf"),
    "erfc": _from_scipy("erfc"),
    "lgamma": _from_scipy("gammaln"),
    "tgamma": _from_scipy("gamma"),
}
#: What each operation means. ``times`` is a product in which zero overrules infinity and NaN.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("floordiv", "mod", "lshift", "rshift")},
    **{name: getattr(operator, name) for name in ("and_", "or_", "xor", "invert")},
    **{name: getattr(operator, name) for name in ("lt", "le", "eq", "ne")},
    "select": lambda condition, a, b: np.asarray(np.where(condition, a, b))[()],
    "times": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b)[()],
}


def compute(op: str, kind: str, detail: Any, operands: Sequence[Any]) -> Any:
    """Return an operation's result on NumPy's numbers or arrays."""
    if op == "cast":
        return operands[0].astype(TYPES[kind])
    if op == "call":
        return np.asarray(detail(*operands), dtype=float)[()]
    return (LIBRARY[detail] if op == "library" else OPERATIONS[op])(*operands)


def ordered(roots: Iterable[Node], within: Callable[[Node], Any] = bool) -> list[Node]:
    """Return the nodes that some need, operands first, going only through those ``within``."""
    found = {root for root in roots if within(root)}
    pending = list(found)
    while pending:
        for operand in pending.pop().operands:
            if operand not in found and within(operand):
                found.add(operand)
                pending.append(operand)
    return sorted(found, key=operator.attrgetter("number"))


def evaluate(roots: Sequence[Node], parameters: Any, order: list[Node] | None = None) -> list[Any]:
    """Return the values of nodes that depend on the packed parameters alone.

    ``order`` is what `ordered` gives for them, if the caller has kept it.
    """
    values: dict[Node, Any] = {}
    for node in order or ordered(roots):
        operands = [values[operand] for operand in node.operands]
        if node.op == "constant":
            values[node] = node.detail
        elif node.op == "load":
            values[node] = (parameters if node.detail is None else node.detail.values)[operands[0]]
        else:
            values[node] = compute(node.op, node.kind, node.detail, operands)
    return [values[root] for root in roots]


def as_routine(inputs: Sequence[Node], nodes: Sequence[Node]) -> tuple[Routine, Mapping[Node, int]]:
    """Return some nodes as instructions that follow one for each input, and where each went."""
    places = {node: i for i, node in enumerate([*inputs, *nodes])}
    head = [Instruction("input", (), node.kind, None) for node in inputs]
    body = [
        Instruction(
            node.op,
            tuple([places[operand] for operand in node.operands]),
            node.kind,
            # As text, so that zero's two signs differ and NaN equals itself.
            repr(node.detail.item()) if node.op == "constant" else node.detail,
        )
        for node in nodes
    ]
    return (*head, *body), places


class Graph:
    """Makes nodes, and simplifies them where that changes no result."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self._constants: dict[Hashable, Node] = {}
        self.size = 0
        self.true, self.false = self.constant(True, TRUTH), self.constant(False, TRUTH)

    def node(
        self, op: str, operands: tuple[Node, ...], kind: str, detail: Any = None, depends: int = 0
    ) -> Node:
        """Return a node as it is given. It depends on ``depends`` and on all its operands do."""
        key = op, operands, kind, detail
        if (found := self._nodes.get(key)) is None:
            for operand in operands:
                depends |= operand.depends
            self.size += 1
            found = self._nodes[key] = Node(op, operands, kind, detail, depends, self.size)
        return found

    def constant(self, value: Any, kind: str = FLOAT) -> Node:
        """Return the node of a number."""
        key = kind, (value if value and value == value else repr(float(value)))
        if (found := self._constants.get(key)) is None:
            self.size += 1
            found = Node("constant", (), kind, TYPES[kind](value), 0, self.size)
            self._constants[key] = found
        return found

    def apply(self, op: str, kind: str, *operands: Node, detail: Any = None) -> Node:
        """Return the node of an operation, which is done at once if its operands are constants."""
        for operand in operands:
            if operand.op != "constant":
                return self.node(op, operands, kind, detail)
        with np.errstate(all="ignore"):
            return self.constant(compute(op, kind, detail, [one.detail for one in operands]), kind)

    def cast(self, node: Node, kind: str) -> Node:
        """Return a node's value as another kind. A float is rounded towards zero."""
        if node.kind == kind:
            return node
        if node.op == "cast" and node.operands[0].kind == TRUTH:
            return self.cast(node.operands[0], kind)
        return self.apply("cast", kind, node)

    def invert(self, node: Node) -> Node:
        """Return a truth value's opposite."""
        return node.operands[0] if node.op == "invert" else self.apply("invert", TRUTH, node)

    def both(self, a: Node, b: Node) -> Node:
        """Return whether two truth values hold."""
        if a is self.true or b is self.false or a is b:
            return b
        return a if b is self.true or a is self.false else self.node("and_", (a, b), TRUTH)

    def either(self, a: Node, b: Node) -> Node:
        """Return whether one of two truth values holds."""
        if a is self.false or b is self.true or a is b:
            return b
        return a if b is self.false or a is self.true else self.node("or_", (a, b), TRUTH)

    def select(self, condition: Node, a: Node, b: Node) -> Node:
        """Return ``a`` where a truth value holds and ``b`` elsewhere. They are of one kind."""
        if condition.op == "constant" or a is b:
            return b if condition is self.false else a
        if condition.op == "invert":
            return self.select(condition.operands[0], b, a)
        if (a, b) in ((self.true, self.false), (self.false, self.true)):
            return condition if a is self.true else self.invert(condition)
        if a.op == "select" and a.operands[0] is condition:
            return self.select(condition, a.operands[1], b)
        if b.op == "select" and b.operands[0] is condition:
            return self.select(condition, a, b.operands[2])
        return self.node("select", (condition, a, b), a.kind)

    def shifted(self, node: Node, offset: int) -> Node:
        """Return a whole number plus a constant, with constants gathered at the end."""
        base, own = split_offset(node)
        if base is None:
            return self.constant(own + offset, WHOLE)
        if own + offset == 0:
            return base
        return self.node("add", (base, self.constant(own + offset, WHOLE)), WHOLE)

    def in_rows(self, node: Node) -> Node:
        """Return a value as one that each particle has its own copy of."""
        if node.depends & ON_PARTICLE:
            return node
        return self.node("spread", (node,), node.kind, None, ON_PARTICLE)

    def parts(self, bundle: Node, kinds: Iterable[str]) -> list[Node]:
        """Return the values in a bundle."""
        return [self.node("part", (bundle,), kind, i) for i, kind in enumerate(kinds)]

    def loop(
        self, carried: Sequence[Node], firsts: Sequence[Node], updates: Sequence[Node], again: Node
    ) -> list[Node]:
        """Return the last values of the ``carried`` leaves, which all belong to one loop."""
        bit, own = carried[0].depends & ~ON_STEP, set(carried)
        body = ordered([again, *updates], lambda node: node.depends & bit and node not in own)
        read = [again, *updates, *(operand for node in body for operand in node.operands)]
        outside = dict.fromkeys(node for node in read if not node.depends & bit)
        routine, places = as_routine([*carried, *outside], body)
        detail = Loop(routine, places[again], tuple(places[update] for update in updates))
        depends = ON_STEP
        for node in body:
            depends |= node.depends & ~bit
        bundle = self.node("loop", (*firsts, *outside), BUNDLE, detail, depends)
        return self.parts(bundle, [node.kind for node in carried])


def split_offset(node: Node) -> tuple[Node | None, int]:
    """Return a whole number as a node, or None, plus a constant."""
    if node.op == "constant":
        return None, int(node.detail)
    if node.op == "add" and node.operands[1].op == "constant":
        return node.operands[0], int(node.operands[1].detail)
    return node, 0
