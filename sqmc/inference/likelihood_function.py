"""Single likelihood runs as a function of the parameters."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from sqmc.arguments import RandomSource, draw_seed
from sqmc.errors import warn
from sqmc.filtering.health import impossible_message
from sqmc.inference.panels.estimator import checked_estimator
from sqmc.statespace.model import Model
from sqmc.statespace.panel import Panel
from sqmc.storage import Stored


class Likelihood(Stored):
    """One filter run as a function of the parameters, for optimisers and samplers.

    The exponential of each value is an unbiased estimate of the likelihood, as pseudo-marginal
    MCMC needs. The object can be pickled, and called from several threads at once.

    Parameters
    ----------
    model : Model
        Gives the values of the parameters that a call does not name.
    y : array_like of shape (T,) or (T, k), or Panel
        The observations, with NaN for missing values.
    n_particles : int, default 1024
    method : {"sqmc", "smc"}
    proposal : {"auto", "bootstrap", "guided", "twisted"}
        The proposal is chosen, fitted and checked at every call, as in `loglik`. A Gaussian
        fit starts from the one at ``model``'s values, so calls are quickest near those.

    Attributes
    ----------
    model, n_particles, method
        As given.
    proposal : str
        The proposal that was chosen at ``model``'s own parameters.
    proposal_reason : str
        Why it was used.
    """

    proposal_reason = ""

    def __init__(
        self,
        model: Model,
        y: ArrayLike | Panel,
        *,
        n_particles: int = 1024,
        method: str = "sqmc",
        proposal: str = "auto",
    ) -> None:
        self._estimator = checked_estimator(model, y, n_particles, method, proposal)
        self.model = self._estimator.model
        self.n_particles = int(n_particles)
        self.method = method
        plan = self._estimator.plan()
        self.proposal = plan.name
        self.proposal_reason = plan.reason
        self._anchor: Any = self._estimator.anchor_at(plan, reuse=False)
        warn(plan.warnings)

    def __call__(
        self, params: Mapping[str, Any] | None = None, *, rng: RandomSource = None
    ) -> float:
        """Return the log of one unbiased estimate of the likelihood.

        Parameters
        ----------
        params : mapping, optional
            New values for some of the model's parameters, which must lie within their bounds.
        rng : optional
            Anything ``numpy.random.default_rng`` takes. Pass one ``Generator`` to every call of
            a sampler; the same integer each time gives common random numbers.
        """
        if not isinstance(params, Mapping | None):
            raise TypeError(f"params must be a dict such as {{'phi': 0.9}}, not {params!r}.")
        model = self.model.replace(**params) if params else self.model
        if self._anchor is None:
            self._anchor = self._estimator.anchor_at(self._estimator.plan(), reuse=False)
        plan = self._estimator.plan(model, self._anchor, fresh=True)
        run = plan.run(self.n_particles, draw_seed(rng))
        if run.impossible_step is not None:
            warn([impossible_message(run.impossible_step)])
        warn(plan.warnings)
        return run.loglik

    def _state(self) -> dict[str, Any]:
        state = super()._state()
        estimator = state.pop("_estimator")
        del state["_anchor"]
        return state | {"y": estimator.y, "requested": estimator.requested}

    def _load(self, state: dict[str, Any]) -> None:
        attributes = dict(state)
        y, requested = attributes.pop("y"), attributes.pop("requested")
        super()._load(attributes)
        # One particle is checked for, since the machine that opens this need not be able to run it.
        self._estimator = checked_estimator(self.model, y, 1, self.method, requested)
        self._anchor = None

    def __repr__(self) -> str:
        return (
            f"Likelihood({self.model!r}, n_particles={self.n_particles}, "
            f"method={self.method!r}, proposal={self.proposal!r})"
        )
