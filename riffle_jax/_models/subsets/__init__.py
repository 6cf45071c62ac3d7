"""A likelihood for rows that leave items not compared, without sampling.

Start at `kernel.py`, which has the mathematics. `walks.py` lays out the tree, `states.py` the rows,
and `sweeps.py` runs through one node. `likelihood.py` wraps the kernel for JAX's transformations.
`pairs.py` is a separate, quicker way for rows that compare two items.
"""
