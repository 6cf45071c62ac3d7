"""The few primitives that queries are written in, so that one recursion runs anywhere.

They are JAX's own, but in two places. Under `on_host()` they are NumPy and Python loops, which
answer one small query long before it could be compiled. Inside a `shard_map`, a loop's carry is
made to vary over the same devices as what is added to it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, reduce, wraps
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Integer, Shaped

from riffle_jax._core import tiles

# Structure is built in NumPy and reaches kernels as JAX arrays, so the same field holds either.
AnyArray: TypeAlias = Any
Result = TypeVar("Result")
Carry = TypeVar("Carry")

_ON_HOST = ContextVar("on_host", default=False)
_LEAST_LONG_ROWS = 256
_MOST_UNROLLED = 16


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if _ON_HOST.get() else jnp, name)


if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _Namespace()


@contextmanager
def on_host() -> Iterator[None]:
    """Exact queries that draw nothing run in NumPy, and compile nothing."""
    token = _ON_HOST.set(True)
    try:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore", under="ignore"):
            yield
    finally:
        _ON_HOST.reset(token)


def is_on_host() -> bool:
    return _ON_HOST.get()


def is_long(rows: int) -> bool:
    """Whether a batch repays code that is quicker to run and slower to compile."""
    return rows >= _LEAST_LONG_ROWS and not is_on_host()


def compiled(*static_argnames: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit`, or nothing on the host."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        jitted = jax.jit(function, static_argnames=static_argnames)

        @wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            if is_on_host():
                return function(*jax.device_get(arguments), **options)
            return jitted(*arguments, **options)

        return call

    return decorate


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    carry: Carry,
    inputs: Any,
    reverse: bool = False,
) -> tuple[Carry, Any]:
    def part(index: int) -> Any:
        return jax.tree.map(lambda array: array[index], inputs)

    length = len(jax.tree.leaves(inputs)[0])
    if not is_on_host():
        if length and carry is not None:
            carry = varying_as(lambda: step(carry, part(0))[0])(carry)
        return jax.lax.scan(step, carry, inputs, reverse=reverse)
    outputs = [None] * length
    for index in range(length)[:: -1 if reverse else 1]:
        carry, outputs[index] = step(carry, part(index))
    return carry, jax.tree.map(lambda *same: np.stack(same), *outputs)


def map_chunks(kernel: Callable[[Any], Any], rows: Any, chunk: int, together: int = 1) -> Any:
    """Apply a kernel that maps rows to rows, `chunk` of them at a time, to some chunks `together`.

    The last chunk overlaps the one before, since padding would copy all rows. A gradient
    recomputes each chunk instead of keeping its masks, so it is bounded too.
    """
    n_rows = len(jax.tree.leaves(rows)[0])
    if n_rows <= chunk:
        return kernel(rows)
    run = kernel if is_on_host() else jax.checkpoint(kernel, prevent_cse=False)

    def of_chunk(start: Int[Array, ""]) -> Any:
        return run(jax.tree.map(lambda array: block_of(array, [start], [chunk]), rows))

    def joined(chunks: Array) -> Array:
        earlier = chunks[:-1].reshape(-1, *chunks.shape[2:])
        return xp.concatenate([earlier, chunks[-1, -n_rows % chunk :]])

    starts = np.minimum(np.arange(0, n_rows, chunk, dtype=np.int32), n_rows - chunk)
    if together > 1:
        return jax.tree.map(joined, map_chunks(jax.vmap(of_chunk), jnp.asarray(starts), together))
    return jax.tree.map(joined, scan(lambda _, start: (None, of_chunk(start)), None, starts)[1])


def map_trees(function: Callable[[Any], Result], trees: Any) -> Result:
    """Along a first axis: side by side. A CPU is slower at a batch of one than at no batch."""
    if len(jax.tree.leaves(trees)[0]) == 1:
        found = function(jax.tree.map(lambda array: array[0], trees))
        return jax.tree.map(lambda array: array[None], found)
    return jax.vmap(function)(jax.tree.map(jnp.asarray, trees))


def while_loop(
    goes_on: Callable[[Carry], Any], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    if not is_on_host():
        return jax.lax.while_loop(goes_on, step, varying_as(lambda: step(carry))(carry))
    while goes_on(carry):
        carry = step(carry)
    return carry


def fori_loop(start: Any, stop: Any, step: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    carry = varying_as(lambda: (stop, step(jnp.asarray(start), carry)))(carry)
    return jax.lax.fori_loop(start, stop, step, carry)


def switch(
    index: Int[Array, ""] | Bool[Array, ""], branches: Sequence[Callable[..., Any]], *operands: Any
) -> Any:
    if is_on_host():
        return branches[int(index)](*operands)
    vary = varying_as(lambda: [branch(*operands) for branch in branches])
    alike = [lambda *own, branch=branch: vary(branch(*own)) for branch in branches]
    return jax.lax.switch(jnp.asarray(index, jnp.int32), alike, *operands)


def if_any(
    flags: Bool[Array, "..."], general: Callable[[], Result], shortcut: Callable[[], Result]
) -> Result:
    """The general way, which is always right, if a flag is set in any member of a `vmap`."""
    return switch(flags.any() if is_on_host() else _any(flags), [shortcut, general])


@jax.custom_batching.custom_vmap
def _any(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    return flags.any()


_any.def_vmap(lambda _, __, flags: (_any(flags), False))


def stop_gradient(value: Carry) -> Carry:
    return value if is_on_host() else jax.lax.stop_gradient(value)


def fold(
    combine: Callable[[Array, Array], Array],
    axis: int,
    *parts: Shaped[AnyArray, "..."],
    term: Callable[..., Array] = lambda part: part,
    rows: int | None = None,
) -> Shaped[Array, "..."]:
    """Reduce `term(*parts)` along a short axis, which all parts have, with a ufunc of `xp`.

    For many rows, which are last, the terms are written out one by one. They then fuse into one
    vectorised loop, where a CPU's own reduction takes up to ten times as long.
    """
    length, before = parts[0].shape[axis], (slice(None),) * axis
    if is_long(rows or parts[0].shape[-1]) and length <= _MOST_UNROLLED:
        slices = ([part[*before, i : i + 1] for part in parts] for i in range(length))
        return reduce(combine, (term(*own) for own in slices)).squeeze(axis)
    terms = term(*parts)
    return cast(Any, combine).reduce(terms, axis).astype(terms.dtype)


def unfused(numbers: Integer[AnyArray, "*lead rows"]) -> Integer[Array, "*lead rows"]:
    """The same numbers. For many rows on a CPU, they are written out before they are read.

    XLA would otherwise repeat their arithmetic in each reader, or fuse it with a look-up, which is
    not vectorised. It drops `optimization_barrier` before it fuses, but keeps a branch.
    """
    if not is_long(numbers.shape[-1]) or tiles.is_wide():
        return numbers
    always = numbers[(0,) * numbers.ndim] | 1 != 0
    return if_any(always, lambda: numbers, lambda: jnp.zeros_like(numbers))


def largest(
    values: Float[Array, "*lead options"], k: int
) -> tuple[Float[Array, "*lead k"], Int[Array, "*lead k"]]:
    """The k largest in order, and where they are. Of equals, the first comes first."""
    if k == 1:
        return values.max(-1, keepdims=True), values.argmax(-1, keepdims=True).astype(np.int32)
    if not is_on_host():
        return cast(tuple[Array, Array], tuple(jax.lax.top_k(values, k)))
    places = xp.argsort(-values, axis=-1, stable=True)[..., :k]
    return xp.take_along_axis(values, places, axis=-1), places


def added(total: Array, places: Any, more: Array) -> Array:
    """A copy with `more` added at places that may repeat."""
    if not is_on_host():
        return total.at[places].add(more)
    np.add.at(copy := np.array(total), places, more)
    return cast(Array, copy)


def placed(array: Array, places: Any, values: Array) -> Array:
    """A copy with `values` at the places."""
    if not is_on_host():
        return array.at[places].set(values)
    copy = np.array(array)
    copy[places] = values
    return cast(Array, copy)


def block_of(array: Array, corner: Sequence[Any], shape: Sequence[int]) -> Array:
    """A slice of the first axes, which lies within the array."""
    if is_on_host():
        return array[_span(corner, shape)]
    for axis, (start, size) in enumerate(zip(corner, shape, strict=True)):
        array = jax.lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)
    return array


def with_block(
    matrix: Float[Array, "size size"], corner: Sequence[Any], block: Float[Array, "rows columns"]
) -> Float[Array, "size size"]:
    if is_on_host():
        return placed(matrix, _span(corner, block.shape), block)
    return jax.lax.dynamic_update_slice(matrix, block, jnp.array(corner, jnp.int32))


def matmul(one: Float[Array, "..."], other: Float[Array, "..."]) -> Float[Array, "..."]:
    """In full precision, which is not an accelerator's default."""
    return one @ other if is_on_host() else jnp.matmul(one, other, precision="highest")


def _span(corner: Sequence[Any], shape: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(start, start + size) for start, size in zip(corner, shape, strict=True))


def varying_as(example: Callable[[], Any]) -> Callable[[Any], Any]:
    """A function that changes no value, but makes it vary over the example's devices."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes or jax.typeof(jax.lax.axis_index(axes[0])) == jax.typeof(jnp.zeros((), jnp.int32)):
        return lambda same: same  # No `shard_map` is keeping track.
    flags = (jnp.zeros_like(leaf, bool, shape=()) for leaf in jax.tree.leaves(example()))
    flag = reduce(jnp.logical_or, flags, jnp.array(False))
    return partial(jax.tree.map, lambda leaf: jnp.where(flag, leaf, leaf))
