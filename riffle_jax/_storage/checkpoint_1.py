"""Checkpoints of release 0.2.0, which have version 1.

Their runs kept no layout and no momentum. A begun fit goes on from their parameters.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from riffle_jax._learning import em
from riffle_jax._learning.e_step import Parameters
from riffle_jax._learning.fit import TOLERANCE
from riffle_jax._learning.runs import Run
from riffle_jax._learning.stages import Request
from riffle_jax._learning.structure import Structure
from riffle_jax._storage.records import BUILDERS, FIELDS, decode, restored

_FIELDS = FIELDS | {
    "Run": ("prior", "state", "log_likelihoods"),
    "Start": ("layout", "run"),
    "State": ("parameters", "statistics", "iteration", "objective", "converged"),
    "Statistics": ("log_likelihood", "options", "components"),
}


def _state(parameters: Parameters, converged: bool, **_: Any) -> em.State:
    return em.init(parameters)._replace(converged=np.bool_(converged))


_BUILDERS: dict[str, Callable[..., Any]] = BUILDERS | {
    "Run": lambda prior, state, log_likelihoods=(): (prior, state, log_likelihoods),
    "Start": lambda layout, run: Run(layout, *run),
    "State": _state,
    "Statistics": lambda **_: None,
    "Structure": lambda run=None, **kept: Structure(**kept),
}


def as_asked_then(request: Request) -> Request:
    """Up to this version, the tolerance had a number as its default."""
    if request.arguments["tolerance"] is not None:
        return request
    return request._replace(arguments=request.arguments | {"tolerance": TOLERANCE})


def read(value: Any, arrays: Mapping[str, Any]) -> Any:
    """One stage."""
    return restored(decode(value, arrays, _FIELDS), _BUILDERS)


def migrated(stages: dict[str, Any]) -> dict[str, Any]:
    begun = tuple((em.init(state.parameters), ()) for _, state, _ in stages.get("runs", ()))
    finished = {"result": stages["covariates"]} if "covariates" in stages else {}
    return finished | stages | {"runs": begun}
