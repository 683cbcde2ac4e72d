"""Runs functions of a few numbers as traced and compiled code, with no model round them."""

import numpy as np

from sqmc.compiler import calling
from sqmc.compiler.generation.machine import MachineCode
from sqmc.compiler.graph import FLOAT, ON_PARTICLE
from sqmc.statespace.compilation.array_loops import LOOP_TYPE
from sqmc.statespace.compilation.recording import Pass, roots_of
from sqmc.statespace.compilation.tracing.arrays import Array, entries_of
from sqmc.statespace.compilation.tracing.buffers import Stored
from sqmc.statespace.compilation.tracing.tracer import Tracer

WIDTH, STRIDE = 128, 136


class Compiled:
    """A function of ``n_inputs`` floats. ``transform`` may turn its result's nodes into others."""

    def __init__(self, function, n_inputs, transform=None):
        graph = Tracer()
        inputs = list(
            Array(Stored(graph, FLOAT, graph.symbol(0), ON_PARTICLE), np.arange(n_inputs))
        )
        with np.errstate(all="ignore"):
            results = entries_of(graph, graph.call(function, inputs))
        nodes, self.shape = [graph.cast(one.node, FLOAT) for one in results.flat], results.shape
        if transform:
            nodes = transform(graph, nodes, [one.node for one in inputs])
            self.shape = (len(nodes),)
        self.graph, self.n_rows = graph, n_inputs + len(nodes) + 1
        rows = Pass(dict(enumerate(nodes, n_inputs)), graph.failure)
        self.code = MachineCode(roots_of(graph, {"first": rows}), self.n_rows, STRIDE, WIDTH)

    def __call__(self, *inputs):
        """Broadcast over the inputs. The result's own axes come first."""
        given = np.array(np.broadcast_arrays(*inputs), dtype=float)
        flat = given.reshape(len(given), -1)
        results = [np.empty((self.n_rows - len(flat) - 1, 0))]
        block, frame = np.zeros((self.n_rows, STRIDE)), np.zeros(calling.FRAME_SIZE, np.int64)
        for start in range(0, flat.shape[1], WIDTH):
            count = min(WIDTH, flat.shape[1] - start)
            block[: len(flat), :count] = flat[:, start : start + count]
            frame[[calling.BLOCK, calling.COUNT, calling.DONE]] = block.ctypes.data, count, 0
            LOOP_TYPE(self.code.address)(frame.ctypes.data)
            if not frame[calling.DONE]:
                raise RuntimeError("The compiled function failed.")
            results.append(block[len(flat) : -1, :count].copy())
        return np.hstack(results).reshape(self.shape + given.shape[1:])[()]
