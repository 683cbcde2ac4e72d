"""Python's own functions and operators, where they would otherwise need a number's value."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sqmc.compiler.graph import FLOAT, TRUTH, TYPES, WHOLE
from sqmc.compiler.lifting import Recorded
from sqmc.statespace.compilation.tracing.arrays import Array, as_array, is_decided, position_in
from sqmc.statespace.compilation.tracing.covariates import Covariate
from sqmc.statespace.compilation.tracing.derived import Deferred
from sqmc.statespace.compilation.tracing.merging import BranchMerger, Count, Stream, capture
from sqmc.statespace.compilation.tracing.recorder import Impure, Recorder, Untraceable
from sqmc.statespace.compilation.tracing.symbols import NUMBERS, Symbol, choose, plain

_PYTHON_TYPES = {TRUTH: bool, WHOLE: int, FLOAT: float}


class Span:
    """A range with an end that is not known."""

    def __init__(self, start: Any, stop: Any, step: int) -> None:
        self.start, self.stop, self.step = start, stop, step


def _range(graph: Recorder, *ends: Any) -> Any:
    if all(map(is_decided, ends)):
        return range(*ends)
    start, stop, step = (*((0,) if len(ends) == 1 else ()), *ends, 1)[:3]
    start, stop = (
        plain(Symbol(graph, graph.symbol(end).whole().node, True)) for end in (start, stop)
    )
    return Span(start, stop, range(0, 1, step).step)


def _iter(graph: Recorder, iterable: Any) -> Stream:
    if isinstance(iterable, range | Span):
        return Count(iterable.start, iterable.stop, iterable.step)
    if isinstance(iterable, Covariate):
        raise Untraceable("it loops over a covariate; loop over a range of times")
    if isinstance(iterable, Iterator) and not isinstance(iterable, Stream):
        raise Impure("it uses up an iterator that outlives the call")
    return iterable if isinstance(iterable, Stream) else Stream(iterable)


def _setattr(graph: Recorder, owner: Any, name: str, value: Any) -> None:
    if id(owner) not in capture([owner]):
        raise Impure(f"it sets {name} on something that outlives the call")
    setattr(owner, name, value)


def _extreme(beats: Any, graph: Recorder, *values: Any, key: Any = None, **default: Any) -> Any:
    """Do as ``max`` or ``min`` does: take the first value that no later one beats."""
    items = list(values[0] if len(values) == 1 else values)
    if not items:
        return max(items, **default)
    ranks = items if key is None else [graph.call(key, (item,)) for item in items]
    best, top = items[0], ranks[0]
    for item, rank in zip(items[1:], ranks[1:], strict=True):
        if isinstance(is_better := plain(beats(rank, top)), Symbol):
            merger = BranchMerger(is_better, ({}, {}))
            best, top = merger.values(item, best), merger.values(rank, top)
        elif is_better:
            best, top = item, rank
    return best


def _any(graph: Recorder, values: Any) -> Any:
    return functools.reduce(operator.or_, [graph.call(bool, (one,)) for one in values], False)


def _all(graph: Recorder, values: Any) -> Any:
    return functools.reduce(operator.and_, [graph.call(bool, (one,)) for one in values], True)


def _sorted(graph: Recorder, values: Any, **options: Any) -> list[Any]:
    items = list(values)
    if options or all(map(is_decided, items)):
        return sorted(items, **options)
    for end in range(1, len(items)):  # An insertion sort, with choices in place of branches.
        for i in range(end, 0, -1):
            a, b = items[i - 1 : i + 1]
            swaps = graph.symbol(b < a)
            items[i - 1 : i + 1] = choose(swaps, b, a), choose(swaps, a, b)
    return items


def _among(graph: Recorder, conditions: list[Any], values: list[Any]) -> Any:
    """Return the value whose condition holds, which one must."""
    chosen = graph.call(operator.getitem, (values, -1))
    for i in reversed(range(len(values) - 1)):
        value = graph.call(operator.getitem, (values, i))
        chosen = BranchMerger(graph.symbol(conditions[i]), ({}, {})).pick(value, chosen)
    return chosen


def _getitem(graph: Recorder, container: Any, index: Any) -> Any:
    if isinstance(container, Deferred):
        return graph.call(graph.call(getattr, (container, "__getitem__")), (index,))
    if not isinstance(index, Symbol) or isinstance(container, Recorded) or is_decided(index):
        return container[index]
    if isinstance(container, dict):
        matches = [index == key for key in container]
        graph.check(graph.symbol(_any(graph, matches)).__eq__(0).node)
        return _among(graph, matches, list(container.values()))
    if not isinstance(container, list | tuple | range):
        raise Untraceable(f"a {type(container).__name__} is indexed by a number that varies")
    if len({type(item) for item in container}) == 1 and isinstance(container[0], NUMBERS):
        item = graph.symbol(as_array(graph, np.array(container))[index])
        return Symbol(graph, item.node, graph.symbol(container[0]).python)
    position = position_in(index, len(container))
    return _among(graph, [position == i for i in range(len(container))], list(container))


def _setitem(graph: Recorder, container: Any, index: Any, value: Any) -> None:
    if isinstance(container, list) and not is_decided(index):
        position = position_in(index, len(container))
        for i, old in enumerate(container):
            container[i] = BranchMerger(position == i, ({}, {})).pick(value, old)
    else:
        container[index] = value


def _contains(graph: Recorder, container: Any, item: Any) -> Any:
    if isinstance(container, Array):
        return graph.call(bool, ((container == item).any(),))
    has_symbols = isinstance(container, list | tuple) and not all(map(is_decided, container))
    if is_decided(item) and not has_symbols:
        return item in container
    return _any(graph, [item == one for one in container])


def _is(graph: Recorder, a: Any, b: Any) -> Any:
    for own, other in (a, b), (b, a):
        if isinstance(own, Deferred):
            return graph.call(bool, (graph.in_python(operator.is_, (own, other), {}),))  # type: ignore[attr-defined]
        if isinstance(own, Symbol) and own.node.kind == TRUTH and isinstance(other, bool):
            return _type(graph, own) is bool and own == other
    return a is b


def _type(graph: Recorder, value: Any) -> Any:
    if isinstance(value, Symbol):
        if value.python is None:
            raise Untraceable("it asks for a number's type, which depends on a branch")
        kind = WHOLE if value.exact else value.node.kind
        return (_PYTHON_TYPES if value.python else TYPES)[kind]
    if isinstance(value, Deferred):
        raise Untraceable("it asks for the type of an object that depends on the parameters")
    return np.ndarray if isinstance(value, Array | Covariate) else value.__class__


def _isinstance(graph: Recorder, value: Any, kinds: Any) -> bool:
    if isinstance(value, Symbol) and value.python is None:
        answers = {
            _isinstance(graph, Symbol(graph, value.node, one), kinds) for one in (True, False)
        }
        if len(answers) == 1:
            return answers.pop()
    return issubclass(_type(graph, value), kinds)


def _hasattr(graph: Recorder, value: Any, name: str) -> bool:
    return hasattr(_type(graph, value) if isinstance(value, Recorded) else value, name)


def _map(graph: Recorder, function: Any, *iterables: Any) -> Stream:
    return Stream([graph.call(function, items) for items in zip(*iterables, strict=False)])


def _reduce(graph: Recorder, function: Any, *rest: Any) -> Any:
    return functools.reduce(lambda a, b: graph.call(function, (a, b)), *rest)


def _impure(name: str, graph: Recorder, *arguments: Any, **keywords: Any) -> None:
    raise Impure(f"it calls {name}")


#: By the function. Each takes the graph first.
BUILTINS: dict[Any, Callable[..., Any]] = {
    range: _range,
    iter: _iter,
    next: lambda graph, iterator, *default: next(_iter(graph, iterator), *default),
    setattr: _setattr,
    len: lambda graph, value: value.shape[0] if isinstance(value, Covariate) else len(value),
    max: functools.partial(_extreme, operator.gt),
    min: functools.partial(_extreme, operator.lt),
    any: _any,
    all: _all,
    sorted: _sorted,
    map: _map,
    type: _type,
    isinstance: _isinstance,
    hasattr: _hasattr,
    functools.reduce: _reduce,
    math.fsum: lambda graph, values: graph.call(float, (sum(values),)),
    operator.getitem: _getitem,
    operator.setitem: _setitem,
    operator.contains: _contains,
    operator.is_: _is,
    **{
        function: functools.partial(_impure, function.__name__)
        for function in (print, open, input, eval, exec, globals, locals, id)
    },
}
