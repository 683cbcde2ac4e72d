"""What the results of both samplers share."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from sqmc.arguments import FloatArray
from sqmc.inference.pointwise import step_densities
from sqmc.inference.space import entry_label
from sqmc.statespace.model import Model
from sqmc.statespace.panel import Panel, all_rows
from sqmc.storage import Stored, pack, unpack


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SamplerResult(Stored):
    """Draws of some of a model's parameters."""

    model: Model | None = None
    #: The observations, (T, k). Earlier releases did not keep them.
    _y: FloatArray | Panel | None = None
    #: Where each parameter's distinct entries stand in its value.
    _indices: dict[str, list[tuple[int, ...]]]
    #: The prior density of each entry that has one of its own, as rows of values and heights.
    _prior_curves: dict[str, FloatArray] = dataclasses.field(default_factory=dict)

    def _entries(self, draws: Mapping[str, Any]) -> dict[str, FloatArray]:
        """Return the draws of each distinct entry of each parameter, by its label."""
        return {
            entry_label(name, index): draws[name][..., *index]
            for name, indices in self._indices.items()
            for index in indices
        }

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"model": pack(self.model)}

    def _load(self, state: dict[str, Any]) -> None:
        super()._load(state | {"model": unpack(state.get("model"))})

    def _to_arviz(
        self, log_likelihood: bool, n_particles: int, draws: Mapping[str, Any], **groups: Any
    ) -> Any:
        """Add the data, and the predictive densities at (chain, draw, ...) draws, to the groups."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install 'sqmc[arviz]'.") from error
        dims = {}
        if self._y is not None:
            rows = all_rows(self._y)
            groups["observed_data"] = {"y": rows[:, 0] if rows.shape[1] == 1 else rows}
            dims["y"] = ["step"]
            if log_likelihood and self.model is not None:
                densities = step_densities(self.model, self._y, draws, n_particles)
                groups["log_likelihood"] = {"y": densities}
        if int(arviz.__version__.partition(".")[0]) >= 1:
            return arviz.from_dict(groups, dims=dims)
        return arviz.from_dict(**groups, dims=dims)


def describe_runs(n_particles: int, proposal: str) -> str:
    """Say what gave the likelihoods."""
    if proposal in ("kalman", "grid"):
        return f"exact {proposal} filter"
    return f"{n_particles:,} particles, {proposal} proposal"


def with_spare_names(
    before: Mapping[str, Any], entries: Mapping[str, Any], after: Mapping[str, Any]
) -> dict[str, Any]:
    """Join columns. One that has a parameter's name gets a final underscore."""

    def spare(name: str) -> str:
        return spare(name + "_") if name in entries else name

    first, last = ({spare(name): one for name, one in part.items()} for part in (before, after))
    return {**first, **entries, **last}
