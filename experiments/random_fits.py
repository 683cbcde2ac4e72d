"""Fit random models whose exact likelihood is known, and check the place and the errors found.

The data's units run from 1e-6 to 1e9 while the scales start at 1. Some maxima lie on a bound, and
some on a long ridge. The exact likelihood is a dense normal density, or a sum over a grid.
"""

import warnings

import numpy as np
from scipy import linalg, optimize, special, stats
from tqdm import tqdm

import sqmc
from experiments.harness import Experiment, markdown_table
from sqmc.distributions import Independent, Normal, Poisson

#: A fit is misplaced if the exact log-likelihood is this much higher nearby, which is a distance
#: of 0.2 standard errors. One that is on a bound may be a little inside it.
MISPLACED = 0.02


class Noisy(sqmc.Model):
    """A stationary autoregression, seen about a mean."""

    mean: float = 0.0
    phi: float = sqmc.param(0.5, bounds=(-1, 1))
    s: float = sqmc.param(1.0, bounds=(0, None))
    o: float = sqmc.param(1.0, bounds=(0, None))

    def initial(self):
        return Normal(0.0, self.s / np.sqrt(1 - self.phi**2))

    def transition(self, t, x):
        return Normal(self.phi * x, self.s)

    def observation(self, t, x):
        return Normal(self.mean + x, self.o)

    @classmethod
    def draw(cls, generator, unit):
        phi, o = generator.uniform(0.5, 0.95), generator.choice([0.1, 0.5, 1.0])
        return cls(mean=5 * unit, phi=phi, s=unit, o=o * unit)

    def covariance(self, n):
        own = linalg.toeplitz(self.phi ** np.arange(n)) * self.s**2 / (1 - self.phi**2)
        return own + self.o**2 * np.eye(n)

    def exact(self, y):
        root = linalg.cholesky(self.covariance(len(y)), lower=True)
        normals = linalg.solve_triangular(root, y - self.mean, lower=True)
        return stats.norm.logpdf(normals).sum() - np.log(np.diag(root)).sum()


class TwoPaces(Noisy):
    """A slow part as well, whose noise the data can hardly tell from that of the others."""

    phi: float = sqmc.param(0.4, fixed=True)
    slow: float = sqmc.param(1.0, bounds=(0, None))

    def initial(self):
        return Independent(super().initial(), Normal(0.0, self.slow / np.sqrt(0.19)))

    def transition(self, t, x):
        return Independent(Normal(self.phi * x[0], self.s), Normal(0.9 * x[1], self.slow))

    def observation(self, t, x):
        return Normal(self.mean + x[0] + x[1], self.o)

    @classmethod
    def draw(cls, generator, unit):
        s, o, slow = unit * generator.choice([0.2, 1.0], 3)
        return cls(mean=generator.normal() * unit, s=s, o=o, slow=slow)

    def covariance(self, n):
        return super().covariance(n) + linalg.toeplitz(0.9 ** np.arange(n)) * self.slow**2 / 0.19


class Volatility(Noisy):
    """The state is the log of a variance, in units of the scale."""

    mean: float = sqmc.param(0.0, fixed=True)

    def observation(self, t, x):
        return Normal(0.0, self.o * np.exp(x / 2))

    @classmethod
    def draw(cls, generator, unit):
        return cls(phi=generator.uniform(0.7, 0.95), s=generator.uniform(0.4, 0.7), o=unit)

    def densities(self, y, x):
        return stats.norm.pdf(y, 0.0, self.o * np.exp(x / 2))

    def exact(self, y):
        sd = self.s / np.sqrt(1 - self.phi**2)
        x, step = np.linspace(-7 * sd, 7 * sd, 161, retstep=True)
        moves = special.softmax(stats.norm.logpdf(x, self.phi * x[:, None], self.s), axis=1)
        law, total = step * stats.norm.pdf(x, 0.0, sd), 0.0
        for densities in np.where(np.isnan(y[:, None]), 1.0, self.densities(y[:, None], x)):
            total += np.log(mass := law @ densities)
            law = law * densities / mass @ moves
        return total


class Counts(Volatility):
    """Its exposure is in any units, and the rate makes up for them."""

    exposure: float = sqmc.param(1.0, fixed=True)

    def observation(self, t, x):
        return Poisson(self.o * self.exposure * np.exp(x))

    @classmethod
    def draw(cls, generator, unit):
        phi, s = generator.uniform(0.4, 0.9), generator.uniform(0.3, 0.6)
        return cls(phi=phi, s=s, o=unit, exposure=generator.uniform(1, 6) / unit)

    def densities(self, y, x):
        return stats.poisson.pmf(y, self.o * self.exposure * np.exp(x))


FAMILIES = Noisy, TwoPaces, Volatility, Counts


def judge(seed, **options):
    """Fit one case. Return whether it converged, how far it is below the top, and its errors."""
    generator, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    truth = family.draw(generator, 10.0 ** generator.integers(-6, 10))
    y = truth.simulate(120, rng=seed)[1]
    start = family(**{"exposure": truth.exposure} if family is Counts else {})
    with warnings.catch_warnings(action="ignore"):
        fit = sqmc.fit(start, y, rng=seed, workers=1, max_seconds=60, **options)
    row = {"seed": seed, "family": family.__name__, "converged": fit.converged}
    if not fit.converged:
        return row | {"warnings": fit.warnings}
    table = fit.columns()
    inside = np.isfinite(table["stderr"])
    units = np.where(inside, table["stderr"], (table["high"] - table["low"]) / 2)
    units = np.where(np.isfinite(units), units, np.abs(table["estimate"]))

    @np.errstate(all="ignore")
    def loss(steps):
        try:
            values = dict(zip(fit.labels, table["estimate"] + units * steps, strict=True))
            return -start.replace(**values).exact(y)
        except ValueError:
            return np.inf

    centre = loss(np.zeros(len(units)))
    simplex = np.vstack([np.zeros(len(units)), 0.1 * np.eye(len(units))])
    options = dict(initial_simplex=simplex, xatol=0.02, fatol=1e-3)
    top = optimize.minimize(loss, simplex[0], method="Nelder-Mead", options=options)
    row |= {"fall": centre - top.fun, "below truth": truth.exact(y) + centre, "ratios": []}
    if inside.all():  # Otherwise the errors also allow for a parameter's leaving its bound.
        axes = 0.01 * np.linalg.cholesky(fit.covariance / np.outer(units, units)).T
        curvature = [
            [loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b) for a in axes] for b in axes
        ]
        row["ratios"] = np.diag(axes.T @ np.linalg.inv(np.divide(curvature, 4)) @ axes) ** -0.5
    return row


def summarise(rows):
    """Return a family's counts of fits, and the largest relative error of a standard error."""
    done = [row for row in rows if row["converged"]]
    errors = np.abs(np.concatenate([[1.0], *(row["ratios"] for row in done)]) - 1)
    return [
        len(rows),
        len(done),
        sum(row["fall"] > MISPLACED for row in done),
        sum(row["below truth"] > MISPLACED for row in done),
        f"{np.mean(errors[1:] < 0.1):.1%}" if errors.size > 1 else "",
        f"{errors.max():.0%}",
    ]


def main(arguments=None):
    experiment = Experiment.from_command_line("random_fits", __doc__, arguments)
    rows = [judge(seed) for seed in tqdm(range(4 if experiment.quick else 200), "random_fits")]
    lines = [
        [name, *summarise([row for row in rows if name in (row["family"], "all")])]
        for name in (*(family.__name__ for family in FAMILIES), "all")
    ]
    header = ["Family", "Fits", "Converged", "Misplaced", "On a lesser peak"]
    experiment.report(rows, markdown_table([*header, "Errors within 10%", "Worst"], lines))


if __name__ == "__main__":
    main()
