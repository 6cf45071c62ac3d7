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
from riffle_jax._heads.batch import HeadOutputMixture, HeadOutputModel
from riffle_jax._heads.blend import blended
from riffle_jax._heads.link import shifts, stacked_links
from riffle_jax._heads.outputs import DECISION_SCALE, BaseModel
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
    # The networks' share of a person's model. The population's model has the rest.
    share: float = field(default=1.0, metadata={"static": True})

    def given(
        self, population: Distribution, features: Float[AnyArray, "*rows features"]
    ) -> Distribution:
        base_model = _even_base_model(self.layout)
        outputs = _outputs(self, features.reshape(-1, features.shape[-1]))
        kind = HeadOutputMixture if len(base_model.log_weights) else HeadOutputModel
        personal = kind(base_model, outputs.reshape(*features.shape[:-1], base_model.size))
        return personal if self.share == 1 else blended(population, personal, self.share)


def forward(layers: Layers, features: Float[AnyArray, "rows features"]) -> Float[Array, "rows _"]:
    """Hidden layers of GELUs, beside a linear path. Each layer's first input is 1."""
    inputs = hidden = jnp.asarray(features).at[:, 0].set(1)
    for layer in layers[:-1]:
        hidden = jnp.pad(jax.nn.gelu(matmul(hidden, layer)), [(0, 0), (1, 0)], constant_values=1)
    return matmul(jnp.hstack([inputs, hidden[:, 1:]]) if layers[:-1] else inputs, layers[-1])


def _even_base_model(layout: Layout) -> BaseModel:
    """All log-odds are 0, so that a head's outputs for the decisions can stand for them."""
    count, room = len(layout.trees), room_of(layout)
    return BaseModel(
        layout, np.zeros(count * room).tobytes(), np.zeros(count * (count > 1)).tobytes()
    )


@jax.jit
def _outputs(
    predictor: Predictor, features: Float[Array, "rows features"]
) -> Float[Array, "rows outputs"]:
    """The head's outputs for each row. Only those for the decisions are not 0."""
    layout, room = predictor.layout, predictor.log_odds.shape[1]
    links, sizes = stacked_links(layout, room), [tree.first_decisions[-1] for tree in layout.trees]

    def of_chunk(rows: Float[Array, "rows features"]) -> Float[Array, "rows outputs"]:
        def of_tree(tree: tuple) -> Float[Array, "decisions rows"]:
            layers, link, log_odds = tree
            return log_odds[:, None] + shifts(link, forward(layers, rows).T)

        by_tree = jax.lax.map(of_tree, (predictor.layers, links, predictor.log_odds))
        joined = jnp.concatenate(
            [of_decisions[:size] for of_decisions, size in zip(by_tree, sizes, strict=True)]
        )
        others = len(layout.items), len(_even_base_model(layout).log_weights)
        return jnp.pad(joined.T / DECISION_SCALE, [(0, 0), others])

    return map_chunks(of_chunk, features, rows_per_chunk(predictor.log_odds.size))
