"""All that `posterior` needs to continue, and its form in a checkpoint."""

from typing import NamedTuple, Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.bayes.importance.flows import Flow
from sqmc.inference.bayes.importance.mixtures import Mixture
from sqmc.inference.bayes.importance.stages import Stage
from sqmc.inference.bayes.modes import Mode
from sqmc.inference.bayes.spines import Spine
from sqmc.inference.checkpoint import Contents

_SPINE_ARRAYS = ("knots", "whiteners", "table")
#: The replicates of a stage in a file of format 1.
_FIRST_REPLICATES = 8


class State(NamedTuple):
    """The modes, the heaviest first, and the stages so far. Only the last may be incomplete."""

    modes: tuple[Mode, ...]
    #: Whether the search for modes went on until it found no more.
    ran_dry: bool
    stages: tuple[Stage, ...]
    #: Warnings about the tails, or None in a file from before they were explored.
    tail_warnings: tuple[str, ...] | None = None

    @property
    def n_evaluations(self) -> int:
        return sum(len(stage.log_posteriors) for stage in self.stages)

    def with_last(self, stage: Stage) -> Self:
        """Return the state with its last stage replaced."""
        return self._replace(stages=(*self.stages[:-1], stage))

    def contents(self) -> Contents:
        """Return the state as a checkpoint holds it."""
        arrays = _stacked("modes", self.modes)
        settings = []
        spines = [*dict.fromkeys(one for s in self.stages for one in s.mixture.spines if one)]
        for index, spine in enumerate(spines):
            arrays |= {f"spines/{index}/{name}": getattr(spine, name) for name in _SPINE_ARRAYS}
        for index, stage in enumerate(self.stages):
            arrays |= _stacked(f"{index}/flows", stage.mixture.flows)
            arrays[f"{index}/shares"] = stage.mixture.shares
            arrays[f"{index}/points"] = stage.points
            arrays[f"{index}/log_posteriors"] = stage.log_posteriors
            settings.append(
                {
                    "wide_share": stage.mixture.wide_share,
                    "final": stage.final,
                    "tempered": stage.tempered,
                    "n_particles": stage.n_particles,
                    "loglik_sd": repr(stage.loglik_sd),
                    "approximate": stage.approximate,
                    "n_replicates": stage.n_replicates,
                    "spines": [one and spines.index(one) for one in stage.mixture.spines],
                }
            )
        header = {"ran_dry": self.ran_dry, "stages": settings, "tail_warnings": self.tail_warnings}
        return Contents(header | {"spines": [spine.coordinate for spine in spines]}, arrays)

    @classmethod
    def from_contents(cls, contents: Contents) -> Self:
        """Undo `contents`."""
        header, arrays = contents
        stages = []
        spines = {
            index: Spine(coordinate, *(arrays[f"spines/{index}/{name}"] for name in _SPINE_ARRAYS))
            for index, coordinate in enumerate(header.get("spines", ()))
        }
        for index, settings in enumerate(header["stages"]):
            fields = [arrays[f"{index}/flows/{name}"] for name in Flow._fields]
            flows = tuple(
                Flow(order.astype(np.intp), *rest) for order, *rest in zip(*fields, strict=True)
            )
            own = tuple(map(spines.get, settings.get("spines", [None] * len(flows))))
            stage = Stage(
                mixture=Mixture(flows, arrays[f"{index}/shares"], own, settings["wide_share"]),
                final=settings["final"],
                tempered=settings["tempered"],
                n_particles=settings["n_particles"],
                loglik_sd=float(settings["loglik_sd"]),
                points=arrays[f"{index}/points"],
                log_posteriors=arrays[f"{index}/log_posteriors"],
                approximate=settings.get("approximate", False),
                n_replicates=settings.get("n_replicates", _FIRST_REPLICATES),
            )
            stages.append(stage)
        points, roots, heights = (arrays[f"modes/{name}"] for name in Mode._fields)
        modes, warnings = (
            tuple(map(Mode, points, roots, heights.tolist())),
            header.get("tail_warnings"),
        )
        return cls(
            modes, header["ran_dry"], tuple(stages), None if warnings is None else (*warnings,)
        )


def _stacked(prefix: str, items: tuple[Mode, ...] | tuple[Flow, ...]) -> dict[str, FloatArray]:
    """Return each field of some named tuples as one array."""
    return {
        f"{prefix}/{name}": np.array([getattr(item, name) for item in items], dtype=float)
        for name in items[0]._fields
    }
