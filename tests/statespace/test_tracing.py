"""Everyday Python compiles, and means what it does in Python."""

import collections
import functools
import itertools
import math
import operator
import textwrap
import types

import numba
import numpy as np
import pytest
from scipy import linalg, special, stats

import sqmc
from sqmc import distributions, maths
from sqmc.compiler import calling
from sqmc.compiler.graph import ordered
from sqmc.statespace.compilation.array_loops import LOOP_TYPE
from sqmc.statespace.compilation.compiled_loops import block_stride
from sqmc.statespace.compilation.program import Program

N_STEPS, N_PARTICLES = 9, 23
TABLE, SETTINGS = np.arange(12.0).reshape(4, 3) ** 1.5, {"gain": 0.7, "levels": [1.0, 2.5, -1.0]}
Pair = collections.namedtuple("Pair", "low high")
MODULES = {one.__name__.rpartition(".")[2]: one for one in (functools, itertools, math, operator)}
MODULES |= {"linalg": linalg, "special": special, "stats": stats, "maths": maths, "types": types}


class Base(sqmc.Model):
    a: float = 0.6
    k: int = 2
    v: np.ndarray = (0.5, -2.0, 1.0)
    m: np.ndarray = ((2.0, 0.3, -0.1), (0.4, 1.5, 0.2), (0.1, -0.6, 3.0))
    order: np.ndarray = (2, 0, 1)
    style: str = "wide"
    z: np.ndarray = sqmc.covariate()
    rows: np.ndarray = sqmc.covariate()
    n_uniforms = 3

    def __post_init__(self):
        self.require_shapes(v=(3,))
        vars(self).update(parts={"twice": 2 * self.a, "law": distributions.Normal(self.a, 2.0)})

    def initial(self):
        return distributions.Normal(np.zeros(3), 1.0)

    def observation(self, t, x):
        return distributions.Normal(x[0])

    def drift(self, x, *, gain=1.0):
        return gain * self.a * x

    @staticmethod
    def halved(value, by=2):
        return value / by

    @classmethod
    def three(cls):
        return cls.n_uniforms


def reads_fields(model, x):
    return model.a * x + model.v


@numba.njit
def jitted(x, a):
    return x * a if x[0] > 0 else -x


def of_varying_size(x):
    return np.arange(int(3 * abs(x[0])) + 1).sum() * 1.0, x[x > 0].sum() + x


@numba.njit
def factorial(n):
    return 1 if n <= 1 else n * factorial(n - 1)


# Each is the body of a simulator's transition, and returns three numbers.
FORMS = {
    "a mean filled in a loop": """
        mean = np.zeros(self.k + 1)
        for i in range(len(mean)):
            mean[i] = self.a * x[i - 1]
            mean[i] += u[i]
        return mean""",
    "comprehensions": """
        squares = {name: value**2 for name, value in zip("abc", x)}
        return [squares[name] + sum(v * w for v, w in zip(x, u)) for name in "cab"]""",
    "dictionaries": "return SETTINGS['gain'] * x + SETTINGS.get('levels') + self.parts['twice']",
    "a law in an attribute": "return x * self.parts['law'].ppf(u[0])",
    "keywords": "return self.drift(x, gain=t) + self.halved(by=4, value=u) + self.three()",
    "stars": """
        first, *rest = x
        return (lambda *a, **k: (*a, k['last']))(*rest, **{'last': first})""",
    "self in a helper": "return reads_fields(self, x)",
    "text": "return x * (2 if self.style == 'wide' else 3) + getattr(self, f'{chr(97)}')",
    "types": "return x * isinstance(t, int) + isinstance(x, np.ndarray) + hasattr(self, 'no')",
    "joins": "return np.concatenate([x[1:], [u[0]]]) + np.roll(x, self.k) + np.hstack([t, x[:2]])",
    "views": """
        grid = np.zeros((2, 3))
        row = grid[1]
        row += x
        grid.T[0] = u[:2]
        grid.reshape(-1)[2] = 7
        return grid.sum(axis=0) + row""",
    "writes to the state": """
        x[0], x[2] = x[2], x[0]
        x[x < 0] = 0
        return x""",
    "an array of integers truncates": """
        counts = np.array([1, 2, 3])
        counts[1] = 3 * x[0]
        return counts""",
    "indices": """
        i = int(3 * u[0])
        y = x.copy()
        y[i] = TABLE[i + 1, t % 3] + self.m[:, i][1] + SETTINGS['levels'][i]
        y[i] += {0: 1, 1: 5, 2: u[1]}[i]
        return y[self.order] + x[[i, 0, i - 1]]""",
    "windows": """
        if t < 3:
            return x
        return self.z[t - 3 : t] + self.rows[t - 1, ::-1] + TABLE.ravel()[t : t + 3]""",
    "whole covariates": "return x + (self.z - self.z.mean())[t] / np.std(self.rows[:, 1])",
    "solves": """
        varying = self.m + np.outer(x, u)
        return np.linalg.solve(varying, x) + np.linalg.solve(self.m, u) + np.linalg.det(varying)""",
    "factors": """
        cov = self.m @ self.m.T + np.diag(u)
        return np.linalg.cholesky(cov) @ x + np.linalg.inv(cov)[0] + np.linalg.norm(x)""",
    "scipy on the parameters": """
        weights = stats.gamma(2.0, scale=self.a).cdf(np.arange(1, 4))
        return linalg.expm(self.a * self.m) @ x + weights + np.linalg.eigh(self.m)[0]""",
    "reductions": """
        return (
            x.max() + np.argmin(x) + np.cumsum(x)[1] + x.std() + np.prod(u),
            special.logsumexp(x) + special.softmax(x)[1] + (x > 0).sum() + np.any(x > 1),
            np.einsum('i,ij,j', x, self.m, u) + np.diff(x)[0] + np.add.reduce(u) + np.trace(self.m),
        )""",
    "functions": """
        return (
            math.atan(x[0]) + np.sinh(x[1]) + math.erf(x[2]) + np.log10(u[0]) + u[1] ** x[0],
            special.gammaln(x[0]) + np.logaddexp(x[0], x[1]) + math.log(u[0], 3),
            np.interp(x[0], [-1, 0, 0.5, 2], [3, 1, 4, 1]) + np.searchsorted(TABLE[1], 9 * x[1]),
        )""",
    "extremes": "return max(x), min(x[0], 0, u[1]), max(x, key=abs) + sorted(x)[1]",
    "branches": """
        y, scale = [], 1
        for value in x:
            if value > 1:
                y.append(1.0)
            elif value < 0 and u[0] > 0.3 or t == 4:
                scale += 1
                y.append(-value)
            else:
                y.append(value * scale)
        return y""",
    "early returns": """
        for i, value in enumerate(x):
            if value > 0.5:
                return x * i
            if value < -1:
                break
            if value < 0:
                continue
            x[i] = 9
        else:
            return 1, 2, 3
        return -x""",
    "a choice of functions": """
        function, label = (np.exp, 'up') if x[0] > 0 else (math.sin, None)
        return function(x[1]), label is None, len(label or '')""",
    "a choice of lists": """
        left, right = [0.0], [0.0]
        (left if x[0] > 0 else right)[0] += 5
        return left[0], right[0], x[0] > 0 in (True,)""",
    "closures": """
        total = 0
        def add(value):
            nonlocal total
            if value > 0:
                total += value
        for value in x:
            add(value)
        box = types.SimpleNamespace(n=1)
        if total > 1:
            box.n = 2
        return total, box.n, functools.reduce(operator.mul, map(lambda v: v if v > 0 else 1, x))""",
    "generators": """
        def pairs():
            for a, b in itertools.pairwise(x):
                yield Pair(a, b) if a < b else Pair(b, a)
        with np.errstate(all='ignore'):
            return *(pair.high - pair.low for pair in pairs()), any(v > 1 for v in x)""",
    "guards": """
        assert u[0] < 1, 'a uniform'
        if x[0] > 100:
            raise ValueError(f'{x[0]:.3f} is too large')
        return x * (self.z[t - 5] if t >= 5 else 1)""",
    "a loop whose length varies": """
        n, rest = 0, 20 * u[0]
        while rest > 1:
            rest /= 1.5
            n += 1
            if n % 2:
                continue
            x[n % 3] += rest
            if x[0] > 6:
                break
        return x + n""",
    "nested loops whose lengths vary": """
        total, y = 0.0, x
        for i in range(int(5 * u[0])):
            y = 0.5 * y + i
            for j in range(i, t):
                total += self.z[j] * u[j % 3]
                if total > 2:
                    return y
        return y + total""",
    "a very long loop": """
        for i in range(30_000):
            x = 0.999 * x + 0.001 * np.sin(x[::-1] + u[i % 3])
        return x""",
    "numba's functions": "return jitted(x, self.a)",
    "what only numba can do": """
        total, shifted = of_varying_size(x)
        return np.sort(x) + shifted * total + np.median(u) + factorial(int(6 * u[0]))""",
}


def model_with(body, base=Base):
    scope = globals() | MODULES | vars(distributions) | {"base": base, "__name__": "generated"}
    source = textwrap.indent(textwrap.dedent(body).strip(), " " * 8)
    exec(f"class Model(base):\n    def transition(self, t, x, u):\n{source}", scope)
    generator = np.random.default_rng(0)
    return scope["Model"](z=generator.normal(size=N_STEPS), rows=generator.random((N_STEPS, 3)))


def assert_moves_as_in_python(model, times=range(1, N_STEPS), count=N_PARTICLES):
    """The loop is run bare, without the check that would send a wrong one to the array path."""
    program, generator = Program(model), np.random.default_rng(1)
    assert program.failure() is None
    structure = program.structure
    block = np.zeros((structure.n_rows, block_stride(structure)))
    frame = program.new_frame(block, count)
    for time in times:
        block[:3], block[structure.noise_row :] = generator.normal(size=block[:3].shape), 0
        noise = block[structure.noise_row : -1]
        noise[:] = generator.random(noise.shape)
        block[3:6, count:] = 77
        frame[[calling.TIME, calling.COUNT, calling.DONE]] = time, count, 0
        LOOP_TYPE(program.loops.addresses[calling.MOVE])(frame.ctypes.data)
        expected = [
            np.array(model.transition(time, block[:3, i].copy(), noise[:3, i].copy()), float)
            for i in range(count)
        ]
        assert frame[calling.DONE] and (block[3:6, count:] == 77).all()
        np.testing.assert_allclose(block[3:6, :count].T, expected, 1e-11, 1e-13)
    return program


@pytest.mark.parametrize("name", FORMS)
def test_a_form_compiles_and_keeps_its_meaning(name):
    model = model_with(FORMS[name])
    size = ([2], 3) if name == "a very long loop" else ()
    program = assert_moves_as_in_python(model, *size)
    outputs = program.loops.recording.passes[calling.MOVE]["later"].rows.values()
    assert any(node.op == "opaque" for node in ordered(outputs)) == name.startswith("what only")
    # Other numbers take the same code, and other whole numbers whatever they need.
    other = model.replace(a=0.9, v=(1.0, 2.0, 3.0), m=2 * model.m + 0.1, z=model.z[::-1])
    assert assert_moves_as_in_python(other, *size).loops is program.loops
    assert np.array_equal(program.at(other).parameters, Program(other).parameters)
    assert_moves_as_in_python(model.replace(order=(1, 1, 0), style="narrow"), *size)


def test_super_reaches_a_parents_method_and_its_fields():
    parent = type(model_with("return self.v * x + u"))
    model = model_with("return super().transition(t, 2 * x, u) + 1", parent)
    assert_moves_as_in_python(model)
    assert_moves_as_in_python(model.replace(v=(3.0, 4.0, 5.0)))


def test_a_whole_number_makes_new_code_only_if_it_shapes_the_graph():
    counted = model_with("return x + sum(u[i] for i in range(self.k))")
    first, second = (assert_moves_as_in_python(counted.replace(k=k)) for k in (1, 3))
    assert first.loops is not second.loops
    assert first.at(counted.replace(k=3)).loops is second.loops
    scaled = model_with("return x * self.k + self.v[self.k] + (self.k > 5 and 1)")
    assert len({assert_moves_as_in_python(scaled.replace(k=k)).loops for k in (0, 1, 2)}) == 1


def test_a_shape_that_follows_a_float_is_traced_again():
    model = model_with("return x * len(np.arange(10 * self.a)) + np.arange(10 * self.a).sum()")
    for a in 0.6, 0.95, 0.6:
        assert_moves_as_in_python(model.replace(a=a))


def test_many_branches_cost_their_number():
    body = """
        for i in range(60):
            if x[i % 3] > u[0]:
                x[(i + 1) % 3] -= 0.1
        return x"""
    assert assert_moves_as_in_python(model_with(body)).loops.recording.graph.size < 1000


CALLS = []


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("return x + np.random.default_rng().normal()", "calls numpy.random"),
        ("return x + stats.norm(self.a).rvs()", "rvs"),
        ("CALLS.append(t)\nreturn x", "changes a list"),
        ("return x + stats.norm.cdf(x)", r"scipy.stats.cdf cannot be traced \(<string>, line 3\)"),
        ("helper = of_varying_size\nhelper.last = x\nreturn x", "sets last"),
        ("return x + len([v for v in x if v > 0])", "size of a list depends"),
        ("y = u.copy()\nw = y if x[0] > 0 else 2 * u\nw[0] = 5\nreturn y", "second name"),
        ("try:\n    return x + self.v[t]\nexcept IndexError:\n    return x", "catches"),
    ],
)
def test_what_cannot_be_traced_says_why(body, reason):
    CALLS.clear()
    program = Program(model_with(body))
    assert CALLS in ([], [1])  # Only the probe's call has left its mark.
    with pytest.warns(sqmc.SlowModelWarning, match=reason):
        assert program.addresses([calling.MOVE]) is None
    assert program.facts is None


@pytest.mark.parametrize(
    "body",
    [
        "return x + self.v[int(3.01 * u[0])]",
        "n = 0\nwhile u[0] > 0.99 and x[n] < 99:\n    n += 1\nreturn x",
        "return x + {0: 1.0, 1: 2.0}[int(2.01 * u[0])]",
        "v = 0.99 - u[0]\nif v <= 0:\n    raise KeyError\nwhile v < 9:\n    v *= 2\nreturn x + v",
        "return x + of_varying_size(x)[0] + np.sort(x)[int(3.01 * u[0])]",
    ],
)
def test_an_error_for_a_few_particles_is_raised(body):
    with pytest.raises(LookupError):
        sqmc.filter(model_with(body), np.zeros(N_STEPS), n_particles=4096, rng=1)
