"""Predict rankings from covariates: a linear map gives each simulated person their own model."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int

import riffle_jax as rj

HIERARCHY = rj.Hierarchy(["Kale", "Leek", "Cherry", "Fig"], ({"Kale", "Leek"}, {"Cherry", "Fig"}))
N_LOGITS = len(rj.RiffleModel.uniform(HIERARCHY).logits())
PEOPLE, BATCH, STEPS = 8192, 256, 600


def model_for(weights: Float[Array, "3 logits"], person: Float[Array, " 2"]) -> rj.RiffleModel:
    return rj.RiffleModel.from_logits(jnp.append(person, 1.0) @ weights, HIERARCHY)


def simulate() -> tuple[Float[Array, "people 2"], Int[Array, "people items"]]:
    """The first covariate moves people towards vegetables. The second does nothing."""
    people_key, ranking_key, length_key = jax.random.split(jax.random.key(0), 3)
    people = jax.random.normal(people_key, (PEOPLE, 2))

    def rank(key: Array, person: Float[Array, " 2"]) -> Int[Array, " items"]:
        return planted(person).sample(key)

    rankings = jax.jit(jax.vmap(rank))(jax.random.split(ranking_key, PEOPLE), people)
    return people, rj.censor(rankings, top=jax.random.randint(length_key, (PEOPLE,), 1, 4))


def planted(person: Float[Array, " 2"]) -> rj.RiffleModel:
    return rj.RiffleModel.biased_riffle(
        HIERARCHY, {("Kale", "Leek"): jax.nn.sigmoid(1.5 * person[0])}
    )


@jax.jit
def train(people: Float[Array, "people 2"], tiers: Int[Array, "people items"]) -> Array:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))

    def loss(weights: Array, rows: Int[Array, " batch"]) -> Float[Array, ""]:
        scores = jax.vmap(lambda x, ballot: model_for(weights, x).log_prob(ballot))
        return -scores(people[rows], tiers[rows]).mean()

    def step(carry: tuple[Array, optax.OptState], rows: Array) -> tuple[tuple, None]:
        updates, state = optimizer.update(jax.grad(loss)(carry[0], rows), carry[1])
        return (carry[0] + updates, state), None

    weights = jnp.zeros((3, N_LOGITS))
    batches = jax.random.randint(jax.random.key(1), (STEPS, BATCH), 0, PEOPLE)
    return jax.lax.scan(step, (weights, optimizer.init(weights)), batches)[0][0]


def effects() -> Float[np.ndarray, " 2"]:
    """What one unit of each covariate adds to the log-odds of a vegetable coming first."""
    weights = train(*simulate())

    def log_odds(person: Float[Array, " 2"]) -> Float[Array, ""]:
        firsts = model_for(weights, person).log_prob(np.array([[0, 1, 1, 1], [1, 0, 1, 1]]))
        return jax.scipy.special.logit(jnp.exp(firsts).sum())

    return np.asarray(jax.jit(jax.grad(log_odds))(jnp.zeros(2)))


if __name__ == "__main__":
    print("simulated with effects of 1.50 and 0.00; recovered {:.2f} and {:.2f}".format(*effects()))
