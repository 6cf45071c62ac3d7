"""Run the docstrings' examples, and check the shapes in the functions and methods that they call.

python -m tests.shapes
"""

import doctest
import functools
import importlib
import inspect
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import jaxtyping
import matplotlib

ROOT = Path(__file__).parents[1]


@functools.cache
def of_any_array(dtype, axes):
    """Queries take NumPy's arrays and JAX's alike, so only the shape and the dtype are checked."""
    return dtype[Any, axes]


def fits(value, annotation):
    if not (inspect.isclass(annotation) and issubclass(annotation, jaxtyping.AbstractArray)):
        return True
    try:
        return isinstance(value, of_any_array(annotation.dtype, annotation.dim_str))
    except jaxtyping.AnnotationError:  # As in "items+1", where no argument has the axis "items".
        axes = re.sub(r"\S*\w[-+*]\w\S*", "_", annotation.dim_str)
        return isinstance(value, of_any_array(annotation.dtype, axes))


@functools.cache
def checked(function):
    """Within one call, axes of the same name must have the same length."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments, **options):
        values = signature.bind(*arguments, **options).arguments
        values["return"] = result = function(*arguments, **options)
        with jaxtyping.jaxtyped("context"):
            for name, value in values.items():
                annotation = function.__annotations__.get(name)
                if hasattr(value, "shape") and not fits(value, annotation):
                    raise TypeError(f"{name} is {value.dtype}{value.shape}, and not {annotation}")
        return result

    return call


def check_all_in(owner):
    """Replace the library's functions in a module, and the methods of its classes."""
    for name, value in [*vars(owner).items()]:
        is_ours = str(getattr(value, "__module__", "")).startswith("riffle_jax")
        if is_ours and inspect.isfunction(value) and "jaxtyping" in str(value.__annotations__):
            setattr(owner, name, checked(value))
        elif inspect.isclass(value) and value.__module__ == owner.__name__:
            check_all_in(value)


if __name__ == "__main__":
    matplotlib.use("agg")
    paths = sorted(ROOT.glob("riffle_jax/_*/**/*.py"))
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    modules = [importlib.import_module(name) for name in names if "._cli." not in name]
    for module in modules:
        check_all_in(module)
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", category=DeprecationWarning, module="matplotlib|pyparsing")
    results = [doctest.testmod(module) for module in modules]
    sys.exit(sum(r.attempted for r in results) < 100 or any(r.failed for r in results))
