"""Small aids for writing a file and stating what it should hold."""

import subprocess
import sys

from riffle_jax._base.tiers import NOT_COMPARED


def bars(data):
    """Each row in bar notation with ties sorted, leaving out the items not compared."""
    return [
        "|".join(
            ",".join(sorted(name for name, at in zip(data.items, row, strict=True) if at == tier))
            for tier in sorted(set(row) - {NOT_COMPARED})
        )
        for row in data.tiers.tolist()
    ]


def tally(data):
    """The total weight of each distinct row, by its tiers."""
    merged = data.merged()
    return dict(zip(map(tuple, merged.tiers.tolist()), merged.weights.tolist(), strict=True))


def run(*arguments):
    command = [sys.executable, "-m", "riffle_jax", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
