"""From a poll, each candidate's chance to win an instant run-off: Brier scores of three methods.

python experiments/polls.py [--polls 10] [--replicates 40] [--only NAME ...]

A poll is a random sample of a real election's ballots, and the truth is the run-off on all of them.
"""

import argparse

import jax
import numpy as np

import riffle_jax as rj

ELECTIONS = "meath", "dublin-west", "glasgow-anderston", "apa-1980"
METHODS = "replicates of the model", "plain bootstrap", "one fitted model"
VOTERS = 10_000


def run_off(ballots: rj.Rankings) -> int:
    standing = [*range(len(ballots.items))]
    while len(standing) > 1:
        tiers = ballots.tiers[:, standing]
        is_first = tiers == tiers.min(1, keepdims=True)
        standing.pop(np.argmin((ballots.weights * (is_first.sum(1) == 1)) @ is_first))
    return standing[0]


def resampled(rng: np.random.Generator, data: rj.Rankings, size: int) -> rj.Rankings:
    counts = rng.multinomial(size, data.weights / data.weights.sum())
    return rj.Rankings(data.items, data.tiers, counts).merged()


def winners(rng: np.random.Generator, poll: rj.Rankings, replicates: int) -> list[list[int]]:
    """By each of `METHODS`."""
    model, size = rj.fit(poll).model, int(poll.weights.sum())
    keys = jax.random.split(jax.random.key(rng.integers(2**31)), replicates)
    pairs = zip(keys, rj.bootstrap(model, poll, replicates).models, strict=True)
    return [
        [run_off(rj.simulate(key, replicate, VOTERS, like=poll)) for key, replicate in pairs],
        [run_off(resampled(rng, poll, size)) for _ in keys],
        [run_off(rj.simulate(key, model, VOTERS, like=poll)) for key in keys],
    ]


def main(polls: int, replicates: int, only: list[str]) -> None:
    print(f"Brier scores of {', '.join(METHODS)}; then the first less the second")
    for size in (200, 1000):
        by_poll = []
        for name in only:
            data = rj.read(f"dataset:{name}")
            is_winner = np.eye(len(data.items))
            truth = is_winner[run_off(data)]
            for seed in range(polls):
                rng = np.random.default_rng([seed, size])
                chances = is_winner[winners(rng, resampled(rng, data, size), replicates)].mean(1)
                by_poll.append(((chances - truth) ** 2).sum(1))
            print(f"{size:>5} {name:<18}", np.mean(by_poll[-polls:], axis=0).round(3), flush=True)
            jax.clear_caches()  # Each tree's queries are compiled anew.
        gaps = np.array(by_poll) @ [1, -1, 0]
        lead = f"{gaps.mean():+.3f} ± {2 * gaps.std(ddof=1) / len(gaps) ** 0.5:.3f}"
        print(f"{size:>5} {'all':<18}", np.mean(by_poll, axis=0).round(3), lead)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--polls", type=int, default=10)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--only", nargs="+", choices=ELECTIONS, default=[*ELECTIONS])
    main(**vars(parser.parse_args()))
