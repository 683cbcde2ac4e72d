"""Random expressions and programs mean the same compiled, on whole arrays, and in plain Python.

The compiled loops are run bare, without the check that would send a wrong one to the array path.
Set SQMC_DIFFERENTIAL_SCALE=50 for fifty times as many models.
"""

import collections
import math
import os
import random

import numpy as np
import pytest

import sqmc
from sqmc import distributions, maths
from sqmc.compiler import calling
from sqmc.statespace.compilation.array_loops import LOOP_TYPE, ArrayLoops
from sqmc.statespace.compilation.compiled_loops import block_stride
from sqmc.statespace.compilation.program import Program
from tests.statespace.test_tracing import assert_moves_as_in_python, model_with

N_MODELS = 3 * int(os.environ.get("SQMC_DIFFERENTIAL_SCALE", "1"))
N_EXPRESSIONS, N_ROUNDS, N_PARTICLES = 32, 3, 12
# Ties for rounding and comparisons, and few enough digits that sums and products are exact.
STATES = [0.0, -0.0, 0.5, -0.5, 1.0, -1.0, 1.5, 2.5, -2.5, 3.0, 0.25, -7.75, 40.0, math.nan]

# F is a float, I an integer, V a vector and M a mask. N is NumPy's truth value, and P Python's.
LEAVES = {
    "F": "x[0]; x[1]; x[-1]; u[0]; self.a; self.z[t]; 0.5; -2.0; SCALE; math.inf",
    "I": "t; self.k; self.big; self.n[t]; self.counts[1]; 2; -3; 7; LARGE; len(x)",
    "N": "self.flag[t]; self.mask[0]; self.masks[t, 1]; x[0] > 0; MASK[t % 3]",
    "P": "self.on; t > 40; self.a < 1; True; self.k == 3",
    "V": "x; self.v; self.rows[t]; x[::-1]",
    "M": "self.mask; self.masks[t]; x > 0",
}
RULES = {
    "F": """F + F; F - F; F * F; F * I; I - F; F / 4; I / 8; F // 2; F % 1.5; F % -2; F // -0.5; -F
        abs(F); F ** 2; 2 ** (I % 5 - 2) * 1.0; min(F, F); max(F, F); max(F, I, F); max(V); min(V)
        maths.minimum(F, F); np.maximum(F, F); maths.where(N, F, F); np.where(P, F, F); F * N; F + P
        F if N else F; F if F else F; maths.floor(F); np.clip(F, -1, 2); V[I % 3]; V[-1 - I % 3]
        V.sum(); V @ self.v; M @ V; sum(M) * 1.0; M.sum() * 1.0; np.mean(M); (F, F)[I % 2 - 2]
        float(I); np.sign(F); halved(F); np.round(F); F and F; F or F; N - F""",
    "I": """I + I; I - I; I * I; I * I; I // I; I % I; I // -4; I % -5; -I; abs(I); I & I; I | I
        I ^ I; ~I; int(I) << int(I % 70); I >> (I % 70)
        int(F); round(F); math.floor(F); math.ceil(F)
        min(I, I); max(I, I); I + N; I - P; I * N; 1 - N; P + P; P - P; -P; int(N); I if P else I
        int(I) ** int(I % 4) % 1009; self.counts[I % 3 - 3]; divmod(I, 7)[1]
        sum((N, N)); (3, 5)[int(N)]""",
    "N": """x[0] < F; x[1] >= F; x[2] == F; x[0] != I; self.n[t] > I; ~N; N & N; N | P; N ^ N
        N == N; M[I % 3]; np.isnan(F); N if P else N""",
    "P": "not N; not F; not I; bool(F); P & P; P | P; P and P; math.isnan(F); int(I) > t",
    "V": """V + V; V * F; F - V; -V; abs(V); V * M; 1.0 - M; maths.where(M, V, F)
        maths.maximum(V, F)""",
    "M": "V > F; V <= V; V == V; V != F; ~M; M & M; M | M; M & N; M * M; M[::-1]",
}
SOURCE = """
SCALE, LARGE, MASK = 1.25, 2**62 + 1, np.array([True, False, True])

def halved(value):
    return value / 2

class Generated(sqmc.Model):
    a: float = -1.5
    k: int = 3
    big: int = 3_037_000_501
    on: bool = True
    v: np.ndarray = (0.5, -2.0, 1.0)
    counts: np.ndarray = (4, -9, 0)
    mask: np.ndarray = (True, False, False)
    z: np.ndarray = sqmc.covariate()
    n: np.ndarray = sqmc.covariate()
    flag: np.ndarray = sqmc.covariate()
    rows: np.ndarray = sqmc.covariate()
    masks: np.ndarray = sqmc.covariate()
    n_uniforms = 1

    def initial(self):
        return Independent(Normal(), Normal(), Normal())

    def observation(self, t, x):
        return Normal(x[0])

    def transition(self, t, x, u):
        if t < 2:
            return 0.0, 0.0, 0.0
"""


def expression(kind, depth, generator):
    table = RULES if depth and generator.random() < 0.9 else LEAVES
    form = generator.choice(table[kind].replace("\n", ";").split(";")).strip()
    if table is RULES:
        parts = (expression(c, depth - 1, generator) if c in RULES else c for c in form)
        form = "".join(parts)
    return f"({form})"


def generate(seed):
    """Return a model whose transition at step t is expression t, counting round, and those."""
    generator, numbers = random.Random(seed), np.random.default_rng(seed)
    texts = [
        expression(generator.choice("FFIIN"), generator.randint(1, 3), generator)
        for _ in range(N_EXPRESSIONS)
    ]
    source = SOURCE
    for i, text in enumerate(texts):
        source += f"        if t % {N_EXPRESSIONS} == {i}:\n"
        source += f"            return 1.0 * {text}, 0.0, 0.0\n"
    scope = {"np": np, "math": math, "sqmc": sqmc, "maths": maths} | vars(distributions)
    scope["__name__"] = "generated"
    exec(source + "        return 0.0, 0.0, 0.0", scope)
    n_steps = N_EXPRESSIONS * (N_ROUNDS + 1)
    model = scope["Generated"](
        on=bool(seed % 2),
        z=numbers.choice(STATES[:-1], n_steps),
        n=numbers.choice([0, 1, -1, 5, -8, 64, 2**40], n_steps),
        flag=numbers.random(n_steps) < 0.5,
        rows=numbers.choice(STATES[:-1], (n_steps, 3)),
        masks=numbers.random((n_steps, 3)) < 0.5,
    )
    return model, texts


def in_python(model, time, column, noise_row):
    """Return one particle's result, or None where Python raises or NumPy's integers wrap."""
    try:
        with np.errstate(all="ignore", over="raise"):
            return float(model.transition(time, column[:3].copy(), column[noise_row:][:1])[0])
    except (ArithmeticError, TypeError, ValueError):
        return None


@pytest.mark.parametrize("seed", range(N_MODELS))
def test_the_three_paths_agree(seed, record_property):
    model, texts = generate(seed)
    program, numbers = Program(model), np.random.default_rng(seed)
    assert program.failure() is None
    structure = program.structure
    block = np.zeros((structure.n_rows, block_stride(structure)))
    frame = program.new_frame(block, N_PARTICLES)
    compiled_loop = LOOP_TYPE(program.loops.addresses[calling.MOVE])

    def run(path, time, columns):
        """Return the path's results, or None if it raises."""
        count = columns.shape[1]
        block[:, :count] = columns
        slots = [calling.TIME, calling.COUNT, calling.DONE, calling.LAST_LOOP]
        frame[slots] = time, count, 0, calling.MOVE
        if path == "compiled":
            compiled_loop(frame.ctypes.data)
            return block[structure.state_row, :count].copy() if frame[calling.DONE] else None
        try:
            ArrayLoops(program.view, structure, frame, block).run()
        except (ArithmeticError, ValueError):
            return None
        return block[structure.state_row, :count].copy()

    counts, faults = collections.Counter(), set()
    for time in range(N_EXPRESSIONS, N_EXPRESSIONS * (N_ROUNDS + 1)):
        columns = numbers.choice(STATES, (structure.n_rows, N_PARTICLES))
        plain = [in_python(model, time, column, structure.noise_row) for column in columns.T]
        columns = columns[:, [value is not None for value in plain]]
        expected = [value for value in plain if value is not None]
        for path in ("compiled", "arrays") if expected else ():
            found = run(path, time, columns)
            counts[path, "raised" if found is None else "compared"] += len(expected)
            if found is not None and not np.allclose(found, expected, 1e-14, 0, equal_nan=True):
                faults.add(f"{path} at step {time}: {texts[time % N_EXPRESSIONS]}")
    record_property("counts", dict(counts))
    assert not faults, "\n".join(sorted(faults))
    # An error is allowed in place of a very large integer, but must not be the usual outcome.
    for path in "compiled", "arrays":
        assert counts[path, "compared"] > 2 * N_EXPRESSIONS * N_ROUNDS * N_PARTICLES / 3


# S is a statement and B a block. F is a float, I a position, C a condition and V a vector.
PARTS = {
    "F": "a; b; x[I]; y[I]; w[I]; d['p']; u[I]; n; 0.75; self.z[t]; y.sum(); max(a, y[I])",
    "I": "0; 1; -1; n % 3; t % 3; int(3 * u[1]); self.k",
    "C": "F > F; F < 0.5; t > 4; n % 2; F > F and F < 1; F > 0 or not t % 2; -1 < F < 1",
    "V": "x; y; view; np.roll(y, 1); np.array(w); np.concatenate([y[1:], [a]]); self.v; y[::-1]",
}
STATEMENTS = [
    *("a = F - F / 2", "b += F / 4", "a, b = b, F", "n += 1", "y[I] = F", "w[I] = F", "d['p'] = F"),
    *("y[:2] = (V)[1:]", "view[I] -= F / 2", "x = 0.5 * (V + V)", "y *= 0.5", "a = F if C else F"),
    *("w = [v + a if v > 0 else b for v in V]", "b = sum(v / 3 for v in V)"),
]
BLOCKS = ["if C:", "if C:", "for v in V:", "for _ in range(2):", "for _ in range(int(4 * u[I])):"]
PROLOGUE = """a, b, n, y, w, d = 0.5, x[0], 0, 1.0 * u, [1.0, x[1], 2], {'p': 0}
view = y[::-1]
"""
RESULT = "return a + b + n, x @ y, w[0] - w[1] * w[2] + d['p']"


def filled(form, generator):
    parts = (
        filled(generator.choice(PARTS[c].split("; ")), generator) if c in PARTS else c for c in form
    )
    return "".join(parts)


def block(depth, in_loop, generator):
    lines = []
    for _ in range(generator.randint(1, 3)):
        if not depth or generator.random() < 0.4:
            lines.append(filled(generator.choice(STATEMENTS), generator))
            continue
        head = filled(generator.choice([*BLOCKS, f"while left_{depth} > 0 and (C):"]), generator)
        body = block(depth - 1, in_loop or not head.startswith("if"), generator)
        if head.startswith("while"):
            lines, body = [*lines, f"left_{depth} = 5 * u[2]"], [f"left_{depth} -= 1", *body]
        elif head.startswith("if") and generator.random() < 0.4:
            body.append(generator.choice([RESULT, *["break", "continue"] * 2 * in_loop]))
        lines += [head, *(f"    {line}" for line in body)]
        if generator.random() < 0.4:
            lines += ["else:", *(f"    {line}" for line in block(depth - 1, in_loop, generator))]
    return lines


@pytest.mark.parametrize("seed", range(10 * N_MODELS))
def test_random_branches_loops_and_assignments_agree(seed):
    generator = random.Random(seed)
    lines = [*block(3, False, generator), *block(2, False, generator), RESULT]
    assert_moves_as_in_python(model_with(PROLOGUE + "\n".join(lines)))
