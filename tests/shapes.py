"""Run the docstrings' examples, and check each shape annotation that they reach, at every depth.

python -m tests.shapes
"""

import doctest
import functools
import importlib
import inspect
import sys
import warnings
from pathlib import Path
from typing import Any

import jaxtyping
import matplotlib

ROOT = Path(__file__).parents[1]


@functools.cache
def of_any_array(annotation):
    """Queries take NumPy's arrays and JAX's alike, so only the shape and the dtype are checked."""
    is_array = inspect.isclass(annotation) and issubclass(annotation, jaxtyping.AbstractArray)
    return annotation.dtype[Any, annotation.dim_str] if is_array else None


def checked(function):
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments, **options):
        values = signature.bind(*arguments, **options).arguments
        values["return"] = result = function(*arguments, **options)
        for name, value in values.items():
            shaped = of_any_array(function.__annotations__.get(name))
            if shaped and hasattr(value, "shape") and not isinstance(value, shaped):
                raise TypeError(f"{name} is {value.dtype}{value.shape}, and not {shaped.__name__}")
        return result

    return call


def run_examples():
    paths = [p for p in sorted(ROOT.glob("riffle_jax/**/*.py")) if ">>>" in p.read_text("utf-8")]
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    return [doctest.testmod(importlib.import_module(name)) for name in names]


if __name__ == "__main__":
    matplotlib.use("agg")
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", category=DeprecationWarning, module="matplotlib|pyparsing")
    sys.dont_write_bytecode = True
    with jaxtyping.install_import_hook("riffle_jax", "tests.shapes.checked"):
        results = run_examples()
    sys.exit(not results or not all(result.attempted and not result.failed for result in results))
