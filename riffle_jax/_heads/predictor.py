"""From a person's features to their model: for each of some trees, a network and its head.

A regression is the case of one tree, and no hidden layer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from riffle_jax._core.arrays import AnyArray, matmul
from riffle_jax._core.budget import rows_per_chunk
from riffle_jax._core.chunks import map_chunks
from riffle_jax._core.entries import room_of
from riffle_jax._core.layout import Layout
from riffle_jax._heads.batch import EmittedMixture, EmittedModel
from riffle_jax._heads.blend import blended
from riffle_jax._heads.link import shifts, stacked_links
from riffle_jax._heads.outputs import DECISION_SCALE, Origin
from riffle_jax._models.covariates import Covariate, Dependence
from riffle_jax._models.distribution import Distribution

Layers: TypeAlias = Sequence[Float[AnyArray, "*trees _inputs _outputs"]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Predictor(Dependence):
    layers: Layers
    log_odds: Float[AnyArray, "trees decisions"]  # Where all outputs are 0.
    layout: Layout = field(metadata={"static": True})
    covariates: tuple[Covariate, ...] = field(metadata={"static": True})
    # Of a person's model. The population's model has the rest.
    share: float = field(default=1.0, metadata={"static": True})

    def given(
        self, population: Distribution, features: Float[AnyArray, "*rows features"]
    ) -> Distribution:
        origin = _even(self.layout)
        outputs = _outputs(self, features.reshape(-1, features.shape[-1]))
        kind = EmittedMixture if len(origin.log_weights) else EmittedModel
        own = kind(origin, outputs.reshape(*features.shape[:-1], origin.size))
        return own if self.share == 1 else blended(population, own, self.share)


def forward(layers: Layers, features: Float[AnyArray, "rows features"]) -> Float[Array, "rows _"]:
    """Hidden layers of GELUs, beside a linear path. Each layer's first input is 1."""
    inputs = hidden = jnp.asarray(features).at[:, 0].set(1)
    for layer in layers[:-1]:
        hidden = jnp.pad(jax.nn.gelu(matmul(hidden, layer)), [(0, 0), (1, 0)], constant_values=1)
    return matmul(jnp.hstack([inputs, hidden[:, 1:]]) if layers[:-1] else inputs, layers[-1])


def _even(layout: Layout) -> Origin:
    """All log-odds are 0, so that a head's outputs for the decisions can stand for them."""
    count, room = len(layout.trees), room_of(layout)
    return Origin(layout, np.zeros(count * room).tobytes(), np.zeros(count * (count > 1)).tobytes())


@jax.jit
def _outputs(
    predictor: Predictor, features: Float[Array, "rows features"]
) -> Float[Array, "rows outputs"]:
    layout, room = predictor.layout, predictor.log_odds.shape[1]
    links, sizes = stacked_links(layout, room), [tree.first_decisions[-1] for tree in layout.trees]

    def of_chunk(rows: Float[Array, "rows features"]) -> Float[Array, "rows outputs"]:
        def of_tree(tree: tuple) -> Float[Array, "decisions rows"]:
            layers, link, log_odds = tree
            return log_odds[:, None] + shifts(link, forward(layers, rows).T)

        found = jax.lax.map(of_tree, (predictor.layers, links, predictor.log_odds))
        joined = jnp.concatenate([own[:size] for own, size in zip(found, sizes, strict=True)])
        others = len(layout.items), len(_even(layout).log_weights)
        return jnp.pad(joined.T / DECISION_SCALE, [(0, 0), others])

    return map_chunks(of_chunk, features, rows_per_chunk(predictor.log_odds.size))
