"""How often `sqmc.posterior` misses its stated errors, over random posteriors with long tails.

Each has scales that may be near zero, and priors that may be vague. The exact answers are sums over
a grid in the logs of the scales, with likelihoods that use nothing of sqmc's.
"""

import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, special, stats

import sqmc
from experiments.harness import Experiment, markdown_table, seed_of
from sqmc.distributions import Diffuse, Independent, InverseGamma, Normal, Poisson, stationary
from sqmc.maths import exp

TAIL = 0.025
#: The grid of a scale's log, and of the inverse tanh of an autoregression's coefficient.
LOGS, ANGLES = np.arange(-24, 6, 0.09), np.arange(-8, 10, 0.09)
#: Every ratio of two scales is on this grid, at the positions given.
RATIOS = np.exp(0.09 * np.arange(1 - len(LOGS), len(LOGS)))
POSITIONS = np.subtract.outer(range(len(LOGS)), range(len(LOGS))) + len(LOGS) - 1
SCALE_PRIORS = {
    "half-normal": stats.halfnorm(),
    "wide half-normal": stats.halfnorm(scale=10),
    "half-Cauchy": stats.halfcauchy(),
    "exponential": stats.expon(scale=2),
    "log-normal": stats.lognorm(3),
    "gamma": stats.gamma(0.5, scale=2),
    "inverse gamma": sqmc.SquareRoot(InverseGamma(0.001, 0.001)),
}


class Noisy(sqmc.Model):
    """A stationary AR(1), seen with noise about a mean."""

    mu: float = 0.0
    phi: float = sqmc.param(0.5, bounds=(-1, 1))
    s: float = sqmc.param(1.0, bounds=(0, None))
    o: float = sqmc.param(1.0, bounds=(0, None))

    def initial(self):
        return stationary(self.phi, self.s**2)

    def transition(self, t, x):
        return Normal(self.phi * x, self.s)

    def observation(self, t, x):
        return Normal(self.mu + x, self.o)


class Trend(sqmc.Model):
    """A local linear trend. With ``slope`` fixed at zero it is a random walk with a drift."""

    slope: float = sqmc.param(1.0, bounds=(0, None), closed=True)
    s: float = sqmc.param(1.0, bounds=(0, None))
    o: float = sqmc.param(1.0, bounds=(0, None))

    def initial(self):
        return Independent(Diffuse(), Diffuse())

    def transition(self, t, x):
        return Independent(Normal(x[0] + x[1], self.s), Normal(x[1], self.slope))

    def observation(self, t, x):
        return Normal(x[0], self.o)


class Overdispersed(sqmc.Model):
    """Poisson counts, each with a log-normal effect of its own. Its likelihood needs particles."""

    mu: float = 0.0
    s: float = sqmc.param(1.0, bounds=(0, None))

    def initial(self):
        return Normal(0.0, self.s)

    def transition(self, t, x):
        return Normal(0.0, self.s)

    def observation(self, t, x):
        return Poisson(exp(self.mu + x))


class Axis(NamedTuple):
    """A parameter's evenly spaced nodes, the function that gives its values, and its log prior."""

    nodes: np.ndarray
    value: object
    log_prior: np.ndarray


def axis_of(name, prior):
    if name == "phi":
        nodes, value, slope = ANGLES, np.tanh, np.cosh(ANGLES) ** -2
    elif name == "mu":
        nodes, value, slope = np.arange(-3, 5, 0.02), np.positive, 1.0
    else:
        nodes, value, slope = LOGS, np.exp, np.exp(LOGS)
    return Axis(nodes, value, prior.logpdf(value(nodes)) + np.log(slope * (nodes[1] - nodes[0])))


def _by_ratios(spectra, data, ones=None, mu_sd=None):
    """Return normal log densities over (s, o), if the covariance is o² + s² ``spectra``.

    With a mean, whose effects on the data are ``ones``, return its moments given the rest too.
    """
    spreads, noise = 1 + np.outer(RATIOS**2, spectra), np.exp(2 * LOGS)
    squares = (data**2 / spreads).sum(axis=1)
    logs = np.log(spreads).sum(axis=1)[POSITIONS] + len(data) * np.log(2 * np.pi * noise)
    if ones is None:
        return -(logs + squares[POSITIONS] / noise) / 2, None
    information, pull = (ones**2 / spreads).sum(axis=1), (ones * data / spreads).sum(axis=1)
    rest = ((data - np.outer(pull / information, ones)) ** 2 / spreads).sum(axis=1)
    fitted, variance = (pull / information)[POSITIONS], noise / information[POSITIONS]
    total = variance + mu_sd**2
    logs += np.log(total / variance) + rest[POSITIONS] / noise + fitted**2 / total
    return -logs / 2, fitted * mu_sd**2 / total


def noisy_slices(y, priors, axes):
    lags = np.abs(np.subtract.outer(range(len(y)), range(len(y))))
    for angle in ANGLES:
        spectra, vectors = np.linalg.eigh(np.tanh(angle) ** lags * np.cosh(angle) ** 2)
        mean = (vectors.sum(axis=0), priors["mu"].std()) if "mu" in priors else ()
        yield _by_ratios(spectra, y @ vectors, *mean)


def trend_slices(y, priors, axes):
    """A flat level and slope leave the law of the second differences."""
    second, first = np.diff(np.eye(len(y)), 2, axis=0), np.diff(np.eye(len(y) - 1), axis=0)
    data, noise, moves = second @ y, second @ second.T, first @ first.T
    tables = []
    for ratio in RATIOS if "slope" in priors else [0.0]:
        base = noise + ratio**2 * np.eye(len(data))
        spectra, vectors = linalg.eigh(moves, base)
        spreads = 1 + np.outer(RATIOS**2, spectra)
        logs = np.log(spreads).sum(axis=1) + np.linalg.slogdet(base)[1]
        tables.append([logs, ((data @ vectors) ** 2 / spreads).sum(axis=1)])
    logs, squares = np.swapaxes(tables, 0, 1)
    constant = len(data) * LOGS + len(y) * np.log(2 * np.pi) / 2
    for rows in POSITIONS if "slope" in priors else [0]:
        yield (
            -(logs[rows, POSITIONS] + squares[rows, POSITIONS] / np.exp(2 * LOGS)) / 2 - constant,
            None,
        )


def count_slices(y, priors, axes):
    normals, (counts, times) = np.arange(-8, 8, 0.04), np.unique(y, return_counts=True)
    log_rates = np.minimum(np.outer(np.exp(LOGS), normals), 50)
    log_weights = stats.norm.logpdf(normals) + np.log(0.04)
    for mu in axes["mu"].nodes:
        if abs(mu - np.log(y.mean())) > 3:
            yield np.full(len(LOGS), -1e4), None
            continue
        base = log_weights - np.exp(mu + log_rates)
        terms = [
            np.exp(base + k * (mu + log_rates) - special.gammaln(k + 1)).sum(1) for k in counts
        ]
        yield times @ np.log(np.maximum(terms, 1e-300)), None


class Case(NamedTuple):
    family: str
    model: sqmc.Model
    y: np.ndarray
    priors: dict
    #: The parameters on the grid, and what yields the log-likelihood at each node of the first.
    names: tuple
    slices: object


def random_case(number):
    generator = np.random.default_rng(seed_of("posterior", number))
    family = ("AR(1)", "AR(1) with a mean", "drift", "trend", "counts")[number % 5]
    n_steps = int(generator.integers(20, 81 if number % 5 < 2 else 51))
    s, o, slope = 10 ** generator.uniform([-1.5, -1.5, -2.5], [0.3, 0.3, -0.5])
    laws = [list(SCALE_PRIORS.values())[i] for i in generator.integers(len(SCALE_PRIORS), size=3)]
    priors, shocks = {"s": laws[0], "o": laws[1]}, generator.normal(size=(3, n_steps))
    if family == "counts":
        y = generator.poisson(np.exp(1 + min(s, 0.8) * shocks[0])).astype(float)
        priors = {"mu": stats.norm(0, 10), "s": laws[0]}
        return Case(family, Overdispersed(), y, priors, ("mu", "s"), count_slices)
    if family in ("drift", "trend"):
        priors |= {"slope": laws[2]} if family == "trend" else {}
        moves = s * shocks[0] + (family == "trend") * slope * shocks[2].cumsum()
        model, names = Trend(slope=float(family == "trend")), ("slope", "s", "o")
        return Case(family, model, moves.cumsum() + o * shocks[1], priors, names, trend_slices)
    phi, states = generator.uniform(-0.5, 0.98), shocks[0] * s
    states[0] /= np.sqrt(1 - phi**2)
    for t in range(1, n_steps):
        states[t] += phi * states[t - 1]
    priors |= {"phi": stats.uniform(-1, 2)} | ({"mu": stats.norm(0, 10)} if number % 5 else {})
    return Case(family, Noisy(), states + o * shocks[1], priors, ("phi", "s", "o"), noisy_slices)


class Exact(NamedTuple):
    log_evidence: float
    mean: dict
    #: Each parameter's quantile at `TAIL`, but for a mean that is integrated in closed form.
    low: dict


def _quantile(axis, masses):
    fine = np.linspace(axis.nodes[0], axis.nodes[-1], 200 * len(axis.nodes))
    logs = np.log(np.maximum(masses / masses.max(), 1e-30))
    heights = np.exp(interpolate.CubicSpline(axis.nodes, logs)(fine))
    return float(axis.value(np.interp(TAIL * heights.sum(), heights.cumsum() - heights / 2, fine)))


@np.errstate(all="ignore")
def exact(case):
    axes = {name: axis_of(name, case.priors[name]) for name in case.names if name in case.priors}
    first, *others = case.names
    log_prior = sum(np.ix_(*(axes[name].log_prior for name in others)))
    tops, margins, means = [], [], []
    for logliks, mu in case.slices(case.y, case.priors, axes):
        logs = logliks + log_prior
        tops.append(logs.max())
        weights = np.exp(np.maximum(logs - tops[-1], -100))
        margins.append(
            [weights.sum(axis=1), weights.sum(axis=0)] if weights.ndim > 1 else [weights]
        )
        means.append(0.0 if mu is None else (weights * mu).sum())
    tops, margins = (
        np.array(tops) + (axes[first].log_prior if first in axes else 0),
        np.array(margins),
    )
    scales = np.exp(tops - tops.max())
    masses = dict(zip(others, np.tensordot(scales, margins, 1), strict=True))
    masses[first] = scales * margins[:, 0].sum(axis=1)
    total = masses[first].sum()
    mean = {name: masses[name] @ axis.value(axis.nodes) / total for name, axis in axes.items()}
    mean |= {"mu": scales @ means / total} if case.priors.keys() - axes.keys() else {}
    low = {name: _quantile(axis, masses[name]) for name, axis in axes.items()}
    return Exact(float(tops.max() + np.log(total)), mean, low)


def compare(result, truth):
    """Return, by kind, each estimate's error in standard errors and whether its interval missed."""
    pairs = {
        "evidence": [(result.log_evidence, truth.log_evidence)],
        "means": [(result.expectation(name), value) for name, value in truth.mean.items()],
        "quantiles": [(result.quantile(name, TAIL), value) for name, value in truth.low.items()],
    }
    return {
        kind: [[(one.value - x) / one.stderr, not one.low <= x <= one.high] for one, x in own]
        for kind, own in pairs.items()
    }


def one_run(number, n_draws):
    case, began = random_case(number), time.process_time()
    options = {"n_draws": n_draws, "rng": seed_of("run", number), "workers": 1}
    with warnings.catch_warnings(action="ignore", category=sqmc.ReliabilityWarning):
        result = sqmc.posterior(case.model, case.y, case.priors, **options)
    facts = {"family": case.family, "seconds": time.process_time() - began}
    return facts | {"warned": bool(result.warnings)} | compare(result, exact(case))


def table(runs):
    def line(name, own):
        quiet, kinds = [run for run in own if not run["warned"]], ("means", "quantiles", "evidence")
        found = [[pair for run in quiet for pair in run[kind]] for kind in kinds]
        shares = [np.mean([missed for _, missed in pairs] or [0]) for pairs in found]
        cells = [f"{share:.1%}" for share in (*shares, 1 - len(quiet) / len(own))]
        worst = max((abs(error) for pairs in found for error, _ in pairs), default=0)
        return [name, len(own), *cells, f"{worst:.1f}"]

    families = dict.fromkeys(run["family"] for run in runs)
    lines = [line(one, [run for run in runs if run["family"] == one]) for one in families]
    header = [
        "Model",
        "Runs",
        "Means missed",
        "2.5% quantiles",
        "Evidence",
        "Warned",
        "Worst error",
    ]
    return markdown_table(header, [*lines, line("all", runs)])


def main(arguments=None):
    experiment = Experiment.from_command_line("posterior_coverage", __doc__, arguments)
    tasks, n_draws = (range(2), 512) if experiment.quick else (range(200), 4000)
    runs = experiment.run(one_run, [[number] for number in tasks], {"n_draws": n_draws})
    experiment.report(runs, table(runs))


if __name__ == "__main__":
    main()
