"""Filters one observation at a time."""

import copy
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray, RandomSource, draw_seed
from sqmc.errors import warn
from sqmc.filtering.accuracy import SMALLER, accuracy_at, disagreement
from sqmc.filtering.clouds import SparingRun, Weighted
from sqmc.filtering.health import collapse_limit, collapse_messages, impossible_message, upset_limit
from sqmc.filtering.next_step import Prediction, predict_next
from sqmc.filtering.planner import check_proposal, plan, sums_online
from sqmc.filtering.run import Proposal, Run, check_run, untwisted
from sqmc.filtering.solvers.problem import Goal, Problem
from sqmc.filtering.step import INCREMENT
from sqmc.filtering.stream import Stream
from sqmc.filtering.summed.run import SummedRun, Summing
from sqmc.filtering.tracking import Tracker
from sqmc.filtering.twisting.shifts import Scout
from sqmc.kernels.random_bits import derive_seed
from sqmc.statespace.compilation.program import Program, covariates_of
from sqmc.statespace.data import as_floats
from sqmc.statespace.model import Model, check_is_model, field_values
from sqmc.statespace.past import past_field, with_stand_in_past
from sqmc.wording import at_step, option

_FORMAT_VERSION = 4
#: So many of the first steps are kept, for a vague start may take several to pin down.
_START_STEPS = 64
#: A step is uneven below this effective share. Then it is adapted if that was asked for, and if it
#: belongs to a start that has already needed help, the filter begins again.
_EVEN_SHARE = 0.4
_N_COMPANIONS = 2


class StepSummary(NamedTuple):
    """One step of a filter.

    Attributes
    ----------
    time : int
        The step, from 0.
    increment : float
        The estimate of ``log p(y[t] | y[:t])``.
    ess : float
        The weights' effective sample size.
    mean, var : ndarray, shape (d,)
        The state's filtering moments.
    loglik : float
        The sum of the increments so far.
    """

    time: int
    increment: float
    ess: float
    mean: FloatArray
    var: FloatArray
    loglik: float


def _reads_whole_covariates(model: Model, program: Program) -> bool:
    """Whether a property that the methods use is computed from a covariate's stored rows."""
    changed = copy.copy(model)
    vars(changed).clear()  # Forgets cached properties.
    vars(changed).update(field_values(model))
    for name, rows in covariates_of(model).items():
        vars(changed)[name] = rows * 1.5 + 0.25
    try:
        with np.errstate(all="ignore"):
            changed.__post_init__()
            return not program.same_constants(Program(changed, streamed=True))
    except ValueError:  # The model refuses these made-up rows, so nothing can be told.
        return False


class OnlineFilter:
    """A filter that takes one observation at a time, in constant memory.

    Wherever `filter` keeps its plain run, this gives the same numbers for the same options and
    seed. It can be pickled at any point.

    Parameters
    ----------
    model : Model
        Its covariates may have any number of rows, even none; see `update`.
    n_particles : int, default 1024
    method : {"sqmc", "smc"}
    proposal : {"auto", "bootstrap", "guided", "twisted"}
        ``"auto"`` is the model's own proposal if it has one, and otherwise the bootstrap. A step
        whose weights collapse is taken again, adapted to its observation. ``"twisted"`` adapts
        every step whose weights are uneven. If that is not enough within the first 64 steps, as
        after a vague start, both filter those steps again by twisting. Where some components are
        linear given the rest, ``"auto"`` gives each particle a Kalman filter for them instead.
    rng : optional
        Anything ``numpy.random.default_rng`` takes.

    Attributes
    ----------
    model, n_particles, method
        As given.
    proposal : str
        The proposal in use.
    loglik : float
        The log-likelihood estimate so far.
    """

    def __init__(
        self,
        model: Model,
        *,
        n_particles: int = 1024,
        method: str = "sqmc",
        proposal: str = "auto",
        rng: RandomSource = None,
    ) -> None:
        self._start(model, n_particles, method, proposal, draw_seed(rng))

    def _start(
        self,
        model: Model,
        n_particles: int,
        method: str,
        proposal: str,
        seed: int,
        sums: bool = True,
    ) -> None:
        check_is_model(model)
        self.model, self._past = model, past_field(model)
        model = with_stand_in_past(model)
        self._stored = covariates_of(model)
        program = Program(model, streamed=True)
        if self._stored and _reads_whole_covariates(model, program):
            raise ValueError(
                f"{type(model).__name__} computes an attribute from a whole covariate, so rows "
                "cannot arrive one at a time. Compute it in the method, from row t."
            )
        check_proposal(program, proposal)
        self.method, self.loglik = method, 0.0
        self.n_particles = check_run(program, n_particles, method)
        self.proposal = untwisted(program).name if proposal == "auto" else proposal
        plain = untwisted(program).name if proposal == "twisted" else self.proposal
        if sums and sums_online(program, proposal):
            self.proposal = "summed"

        def stream(size: int, seed: int) -> Stream:
            if self.proposal == "summed":
                return Stream(SummedRun(program, size, method, Summing(), seed))
            return Stream(Run(program, size, method, Proposal(plain), seed))

        self._main = stream(self.n_particles, seed)
        self._companions = [
            stream(self.n_particles // SMALLER, derive_seed(seed, -j))
            for j in range(1, 1 + _N_COMPANIONS * (accuracy_at(self.n_particles) < math.inf))
        ]
        self._run, self._program, self._recent = self._main.run, program, program.recent_rows
        self._requested, self._collapsed = proposal, False
        self._adapt_below = {
            "auto": upset_limit(self.n_particles),
            "twisted": _EVEN_SHARE * self.n_particles,
        }.get(proposal, 0.0) * isinstance(self._run, Run)
        self._y = np.empty((1, program.structure.n_observed))
        self._tracker = Tracker.fresh(self._run.settings.dimension, self.n_particles)
        self._scout = Scout()
        #: The first steps' observations and covariates, and whether any step has needed help.
        self._first_steps: list[tuple[FloatArray, dict[str, FloatArray]]] = []
        self._rough = False

    @property
    def lost(self) -> bool:
        """Whether the filter shows signs of having lost track of the state."""
        return self._tracker.lost

    @property
    def n_steps(self) -> int:
        """The number of observations taken so far."""
        return self._run.time

    @property
    def particles(self) -> FloatArray:
        """A copy of the latest particles, (N, d)."""
        return self._latest().particles.T.copy()

    @property
    def weights(self) -> FloatArray:
        """Their weights, (N,), which sum to 1."""
        return self._latest().weights

    def _latest(self) -> Weighted:
        if not (run := self._run).time:
            raise ValueError("There are no particles before the first update.")
        return Weighted(run.particles, run.weights) if isinstance(run, Run) else run.drawn()

    def update(self, y: ArrayLike, /, **covariates: ArrayLike) -> StepSummary:
        """Take the next observation. After an error the filter is as it was before the call.

        Parameters
        ----------
        y : float or array_like of shape (k,)
            The observation, with NaN for missing values.
        **covariates : array_like
            This step's row of each covariate, by name. A row that is left out is read from the
            model. The model's methods can reach the latest 16 rows.

        Warns
        -----
        ReliabilityWarning
            Each time that the filter loses track or the data shift, and the first time that its
            weights collapse and that an observation is impossible.
        """
        main, time = self._main, self._run.time
        self._load(y, time)
        if self._past:
            covariates[self._past] = self._y[0]
        rows = self._load_covariates(covariates, time) if covariates or self._recent else {}
        try:
            increment = self._step(time, rows)
        except BaseException:
            for stream in main, *self._companions:
                stream.undo(time)
            raise
        if time == len(self._first_steps) < _START_STEPS:
            self._first_steps.append((self._y[0].copy(), rows))
        else:
            self._first_steps.clear()
        warnings = self._warnings(time, increment)
        self.loglik += increment
        if warnings:
            warn(warnings)
        mean, var = main.moments
        return StepSummary(time, increment, main.ess, mean[0].copy(), var[0].copy(), self.loglik)

    def predict(
        self, quantiles: ArrayLike | None = (0.05, 0.5, 0.95), **covariates: ArrayLike
    ) -> Prediction:
        """Return the law of the next observation. The filter goes on as it would have.

        Parameters
        ----------
        quantiles : array_like, shape (Q,), default (0.05, 0.5, 0.95)
        **covariates : array_like
            The next step's rows, as in `update`.
        """
        if self._past:
            covariates[self._past] = np.full(self._y.size, np.nan)
        self._load_covariates(covariates, self.n_steps)
        cloud, seed = self._latest() if self.n_steps else None, self._run.settings.seed
        return predict_next(self._program, self.n_steps, cloud, quantiles, seed)

    def _step(self, time: int, rows: dict[str, FloatArray]) -> float:
        """Advance every run, helping them if need be. Return the log-likelihood's increment."""
        main, streams = self._main, (self._main, *self._companions)
        for stream in streams:
            stream.advance(self._y)
        if 0 < main.ess < self._adapt_below:
            self._rough |= main.ess < upset_limit(self.n_particles)
            for stream in streams:
                stream.adapt(self._y)
            self._tracker.forget()
        may_restart = self._rough and time == len(self._first_steps) < _START_STEPS
        if may_restart and main.ess < _EVEN_SHARE * self.n_particles and self.loglik > -math.inf:
            cloud, loglik = self._filter_again([*self._first_steps, (self._y[0], rows)])
            if cloud is not None:
                for stream in streams:
                    stream.take_over(time + 1, cloud)
                self._tracker.forget()
                return loglik - self.loglik
        return main.summary.item(INCREMENT)

    def _filter_again(self, steps: list[Any]) -> tuple[Weighted | None, float]:
        """Return the latest filtering law and the log-likelihood, from a twisted run if any."""
        y = np.array([observation for observation, _ in steps])
        covariates = {
            name: np.array([rows[name] for _, rows in steps], stored.dtype)
            for name, stored in self._stored.items()
        }
        try:
            program = Program(self.model.replace(**covariates))
        except ValueError:  # The model refuses covariates as short as these.
            return None, -math.inf
        proposal = plan(Problem(program, y, Goal.PARTICLES)).proposal
        seed = derive_seed(self._run.settings.seed, len(y))
        sparing = SparingRun(program, self.n_particles, self.method, proposal, seed)
        if sum(1 for _ in sparing.steps(y)) < len(y):
            return None, -math.inf
        return sparing.filtered()

    def _warnings(self, time: int, increment: float) -> list[str]:
        warnings, ess = [], self._main.ess
        if increment == -math.inf < self.loglik:
            warnings.append(impossible_message(time))
        if 0 < ess < collapse_limit(self.n_particles) and not self._collapsed:
            self._collapsed = True
            warnings += collapse_messages(np.array([ess]), self.n_particles, time)
        if self._companions and ess > 0 and self._tracker.newly_lost(self._run, ess, self._apart):
            warnings.append(
                f"The filter has lost track of the state by the observation {at_step(time)}, so "
                "its means may be far off. The state changes too slowly for its particles to "
                f"follow these data. Raise {option('n_particles')}, give the state more noise, or "
                "pass the whole series to sqmc.filter."
            )
        if (
            isinstance(self._run, Run)
            and self._run.settings.normal_move
            and ess > 0
            and not self.lost
            and not np.isnan(self._y).all()
            and self._scout.finds_shift(self._run, self._y[0], increment, ess)
        ):
            warnings.append(
                f"The data have shifted by the observation {at_step(time)}, and the particles take "
                "them for outliers, so the means may be far off. Pass the whole series to "
                "sqmc.filter, or give the transition heavier tails."
            )
        return warnings

    def _apart(self) -> float:
        companions = [stream.moments for stream in self._companions]
        return disagreement(self._main.moments, companions).item()

    def _load(self, y: Any, time: int) -> None:
        if isinstance(y, float) and self._y.size == 1:
            infinite = math.isinf(y)
        else:
            y = as_floats(y)
            if y.size != self._y.size or y.ndim > 1:
                raise ValueError(
                    f"update takes one step's observation, which for {type(self.model).__name__} "
                    f"is {self._y.size} value(s), but y has shape {y.shape}."
                )
            infinite = bool(np.isinf(y).any())
        if infinite:
            raise ValueError(
                f"y is infinite {at_step(time)}. Correct it, or use NaN if it is missing."
            )
        self._y[0] = y

    def _load_covariates(self, given: dict[str, Any], time: int) -> dict[str, FloatArray]:
        rows = {}
        if unknown := given.keys() - self._stored.keys():
            raise TypeError(
                f"{type(self.model).__name__} has no covariate {min(unknown)!r}. Its covariates "
                f"are: {', '.join(self._stored) or 'none'}."
            )
        for name, stored in self._stored.items():
            if name not in given and time >= len(stored):
                raise ValueError(
                    f"The model holds {len(stored)} rows of the covariate {name}, so step {time} "
                    f"needs its own: call update(y, {name}=row)."
                )
            row = as_floats(given[name], name) if name in given else stored[time]
            shape = stored.shape[1:]
            if row.shape != shape and not row.size == 1 == math.prod(shape):
                raise ValueError(f"A row of {name} must have shape {shape}, not {row.shape}.")
            if name in given and stored.dtype.kind == "i" and (row != np.floor(row)).any():
                raise ValueError(
                    f"The model's {name} holds integers, but this row is {row}. Make the model "
                    "with an array of floats."
                )
            rows[name] = row.reshape(shape)
            self._recent[name].put(time, rows[name])
        return rows

    def __getstate__(self) -> dict[str, Any]:
        run = self._run
        return {
            "version": _FORMAT_VERSION,
            "model": self.model,
            "n_particles": self.n_particles,
            "method": self.method,
            "proposal": self._requested,
            "seed": run.settings.seed,
            "n_steps": run.time,
            "loglik": self.loglik,
            "summed": self.proposal == "summed",
            "particles": self._main.rows.copy(),
            "log_weights": run.cloud.log_weights.copy(),
            "rows": {name: (r.rows.copy(), r.extent.copy()) for name, r in self._recent.items()},
            "companions": [
                (stream.rows.copy(), stream.run.cloud.log_weights.copy())
                for stream in self._companions
            ],
            "tracker": dataclasses.asdict(self._tracker),
            "scout": dataclasses.asdict(self._scout),
            "first_steps": list(self._first_steps),
            "rough": self._rough,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("version") not in range(1, _FORMAT_VERSION + 1):
            raise ValueError(
                f"This OnlineFilter was saved in format {state.get('version')}, and this sqmc "
                f"reads formats up to {_FORMAT_VERSION}. Upgrade sqmc."
            )
        keys = "model", "n_particles", "method", "proposal", "seed"
        model, n_particles, method, proposal, seed = (state[key] for key in keys)
        self._start(model, n_particles, method, proposal, seed, state.get("summed", False))
        self.loglik = state["loglik"]
        self._run.restore(state["n_steps"], state["particles"], state["log_weights"])
        for name, (rows, extent) in state["rows"].items():
            self._recent[name].rows[:], self._recent[name].extent[:] = rows, extent
        if state["version"] == 1:  # It had no companions, and kept no steps.
            for stream in self._companions:
                stream.take_over(self.n_steps, Weighted(self._main.rows, self._run.weights))
            return
        for stream, cloud in zip(self._companions, state["companions"], strict=True):
            stream.run.restore(self.n_steps, *cloud)
        self._tracker = Tracker(**state["tracker"])
        self._scout = Scout(**state.get("scout", {}))  # Format 2 had none.
        self._first_steps, self._rough = state["first_steps"], state["rough"]

    def __repr__(self) -> str:
        return (
            f"OnlineFilter({self.model!r}, n_particles={self.n_particles}, "
            f"n_steps={self.n_steps}, loglik={self.loglik})"
        )
