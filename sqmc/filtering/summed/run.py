"""One run of a filter whose particles carry Kalman filters, driven from Python."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sqmc.arguments import FloatArray, check_memory
from sqmc.filtering.accuracy import Moments
from sqmc.filtering.clouds import Weighted
from sqmc.filtering.pacing import pieces
from sqmc.filtering.step import MOMENTS
from sqmc.filtering.summed import regimes, sampling
from sqmc.filtering.summed.bank import make_bank, n_rows, raise_failure
from sqmc.filtering.summed.one_path import draw_linear, make_track
from sqmc.filtering.summed.sampling import NO_STEERING, History, Steering
from sqmc.filtering.workspace import Settings, make_cloud, make_scratch
from sqmc.interrupts import check_stop
from sqmc.kernels.random_bits import derive_seed
from sqmc.kernels.scrambling import count_levels
from sqmc.kernels.weights import normalise
from sqmc.statespace.compilation.analysis.conditional import Conditional, conditional_form
from sqmc.statespace.compilation.program import Program
from sqmc.statespace.placement import Placement, describe_components

#: Merging tells apart as many of the latest outcomes as have no more than this many sequences. It
#: has room for this many particles.
_MOST_PASTS, _MOST_MERGED = 16, 512


def form_of(program: Program) -> Conditional:
    """Return the form of a model that is known to have one."""
    form = conditional_form(program)
    assert form is not None
    return form


class Summing(NamedTuple):
    """How a run sums out the linear components. It is plain data, so processes may share it."""

    twist: Steering = NO_STEERING
    placement: Placement | None = None


def describe(program: Program) -> str:
    """Say what is summed, as a clause."""
    form = form_of(program)
    linear, rest = (describe_components(program.model, own) for own in (form.linear, form.sampled))
    how = "every outcome is tried for" if form.outcomes else "particles sample only"
    return f"Kalman filters sum out {linear}, and {how} {rest}"


def merged_loglik(program: Program, y: FloatArray) -> float:
    """Return Kim's (1994) approximation for a model of regimes, or NaN."""
    form = form_of(program)
    assert form.outcomes is not None
    n_outcomes = n_pasts = form.outcomes[1].shape[1]
    while n_pasts < n_pasts * n_outcomes <= _MOST_PASTS:
        n_pasts *= n_outcomes
    brood = regimes.make_brood(form.outcomes, n_rows(form), form.size, _MOST_MERGED)
    bank = make_bank(form._replace(shared=False), program)
    return regimes.merged_loglik(make_cloud(n_rows(form), _MOST_MERGED), brood, bank, n_pasts, y)


class SummedRun:
    """What `Run` is for an ordinary filter."""

    def __init__(
        self,
        program: Program,
        n_particles: int,
        method: str,
        summing: Summing,
        seed: int,
    ) -> None:
        self.program, self.twist = program.placed(summing.placement), summing.twist
        self.form = form = form_of(program)
        n, r, n_children = (
            len(form.sampled),
            form.n_noise,
            form.outcomes[1].shape[1] if form.outcomes else 0,
        )
        check_memory(
            8 * n_particles * (2 + n_children) * (n_rows(form) + 6),
            f"Running {n_particles:,} particles with a Kalman filter each",
            "Use fewer particles.",
        )
        self.bank, self.cloud = make_bank(form, self.program), make_cloud(n_rows(form), n_particles)
        self.keep_ancestry(0)
        self.settings = Settings(
            seed, n, r, r, count_levels(n_particles), method == "sqmc", True, True,
            False, False, 0, False, False,
        )  # fmt: skip
        if form.outcomes:
            self._brood = regimes.make_brood(form.outcomes, n_rows(form), form.size, n_particles)
        else:
            sampled = program.structure._replace(state_shape=(n,), n_uniforms=r, n_start_noise=r)
            self._scratch = make_scratch(sampled, n_particles)
            self._normals = np.zeros((r, self.bank.block.shape[1]))
        self.time = 0

    def keep_ancestry(self, n_steps: int) -> "SummedRun":
        """Have the run keep each particle's noise and parent, for a series of this length."""
        size = self.cloud.weights.size
        noise = np.zeros((n_steps, self.form.n_noise, size))
        self.history = History(noise, np.zeros((n_steps, size), np.uint32))
        return self

    def again(self, seed: int) -> "SummedRun":
        """Go back to before the first step, with other random numbers."""
        self.time, self.settings = 0, self.settings._replace(seed=seed)
        self.cloud.particles[:], self.cloud.ancestors[:] = 0.0, 0
        return self

    def new_summaries(self, n_steps: int, moments: bool) -> FloatArray:
        """Return an array for `advance` to fill. Its width decides whether moments are taken."""
        return np.zeros((n_steps, MOMENTS + 2 * self.program.structure.dimension * moments))

    def advance(self, y: FloatArray, summaries: FloatArray) -> None:
        """Take a step for each row of ``y``. The last gets its moments, if there is room."""
        rest = self.history, self.time, y, summaries
        if self.form.outcomes:
            ok = regimes.advance(self.settings.seed, self.cloud, self._brood, self.bank, *rest)
        else:
            arrays = self.cloud, self._scratch, self.bank, self.twist, self._normals
            ok = sampling.advance(self.settings, *arrays, *rest)
        if not ok:
            raise_failure(self.program, self.bank)
        self.time += len(y)
        if summaries.shape[1] > MOMENTS:
            summaries[-1, MOMENTS:] = np.concatenate(self._moments())

    def steps(self, y: FloatArray, summaries: FloatArray) -> Iterator[int]:
        """Run over a series, yielding each step's time once its particles can be read."""
        for time in range(len(y)):
            check_stop()
            self.advance(y[time : time + 1], summaries[time : time + 1])
            yield time

    def over(self, y: FloatArray, moments: bool = False) -> FloatArray:
        """Run over a whole series, interruptibly, and return the summaries."""
        summaries, work = self.new_summaries(len(y), moments), self.cloud.particles[0].size
        for start, stop in enumerate(range(1, len(y) + 1)) if moments else pieces(len(y), work):
            check_stop()
            self.advance(y[start:stop], summaries[start:stop])
        return summaries

    def restore(self, time: int, rows: FloatArray, log_weights: FloatArray) -> None:
        """Put an untwisted run in the state that it had after ``time`` steps."""
        self.time = time
        self.rows[:], self.cloud.log_weights[:] = rows, log_weights
        normalise(self.cloud.log_weights, self.cloud.weights)

    @property
    def rows(self) -> FloatArray:
        """All the numbers of the latest particles, as a view."""
        return self.cloud.particles[(self.time - 1) & 1]

    @property
    def weights(self) -> FloatArray:
        """The latest particles' weights, (N,), which sum to 1. They include any look-ahead."""
        normalise(self.cloud.log_weights, weights := np.empty(self.cloud.weights.size))
        return weights / weights.sum()

    def _laws(self) -> tuple[FloatArray, FloatArray]:
        """Return the whole state's means, (d, N), and the packed covariances of x."""
        form, rows = self.form, self.rows
        means, first = (
            np.empty((self.program.structure.dimension, rows.shape[1])),
            len(form.sampled) + 1,
        )
        means[[*form.sampled]] = rows[: first - 1]
        means[[*form.linear]] = rows[first : first + len(form.linear)]
        cov = rows[first + form.size :]
        return means, np.broadcast_to(cov[:, :1], cov.shape) if form.shared else cov

    def _moments(self) -> Moments:
        (means, cov), weights = self._laws(), self.weights
        mean, var = Weighted(means, weights).moments()
        diagonal = np.arange(1, len(self.form.linear) + 1).cumsum() - 1
        var[[*self.form.linear]] += np.maximum(
            cov[diagonal][:, weights > 0] @ weights[weights > 0], 0
        )
        return Moments(mean, var)

    def drawn(self) -> Weighted:
        """Return weighted draws of the whole state from the latest step's law."""
        generator = np.random.default_rng(derive_seed(self.settings.seed, self.time))
        (means, cov), weights, m = self._laws(), self.weights, len(self.form.linear)
        # Each particle that has any weight is kept, and the spare places go to the heavier ones.
        living = np.flatnonzero(weights > 0)
        n_spare = weights.size - living.size
        more = np.searchsorted(
            weights[living].cumsum()[:-1], (np.arange(n_spare) + 0.5) / max(n_spare, 1)
        )
        chosen = np.concatenate([living, living[more]])
        matrices, (i, j) = np.zeros((weights.size, m, m)), np.tril_indices(m)
        matrices[:, i, j] = matrices[:, j, i] = cov[: len(i), chosen].T
        sd = np.sqrt(np.maximum(np.einsum("nii->ni", matrices), 0.0))
        unit = np.where(sd > 0, sd, 1.0)
        values, axes = np.linalg.eigh(matrices / unit[:, :, None] / unit[:, None])
        normals = np.sqrt(np.maximum(values, 0.0)) * generator.standard_normal(values.shape)
        states = means[:, chosen]
        states[[*self.form.linear]] += (sd * np.einsum("nij,nj->ni", axes, normals)).T
        return Weighted(states, weights[chosen] / np.bincount(chosen)[chosen])

    def noise_of_one(self, uniform: float) -> FloatArray:
        """Return the noise, (T, r), along the ancestry of the particle that a uniform chooses."""
        weights = self.weights
        chosen = min(
            np.searchsorted(weights.cumsum(), uniform, "right"), np.flatnonzero(weights)[-1]
        )
        return sampling.trace(self.history, int(chosen))

    def one_path(self, y: FloatArray, seed: int) -> FloatArray:
        """Make the run, and return one path of the whole state, (T, d), from it."""
        self.keep_ancestry(len(y)).over(y)
        noise = self.noise_of_one(np.random.default_rng(seed).random())
        return self.completed([noise], y, derive_seed(seed, 0))[0]

    def completed(self, noises: list[FloatArray], y: FloatArray, seed: int) -> FloatArray:
        """Return paths of the whole state, (P, T, d), that have some paths' sampled noise."""
        form, generator = self.form, np.random.default_rng(seed)
        bank = make_bank(form, self.program, keeps_gains=True)
        track, linear = make_track(bank, *y.shape), np.empty((len(y), form.size))
        paths = np.empty((len(noises), len(y), self.program.structure.dimension))
        for path, noise in zip(paths, noises, strict=True):
            check_stop()
            normals = generator.standard_normal((len(y), form.size + len(bank.gains)))
            if not draw_linear(bank, track, noise, normals, y, linear):
                raise_failure(self.program, bank)
            path[:, form.sampled] = track.particles[:, : len(form.sampled)]
            path[:, form.linear] = linear[:, : len(form.linear)]
        return paths
