"""Write reference.md from the docstrings, with Griffe. `--check` only compares."""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import griffe
import griffe2md

import riffle_jax as rj

PAGE = Path(__file__).with_name("reference.md")
OPENING = """# Reference

Every public name, after `import riffle_jax as rj`. `make docs` writes this page from the \
docstrings. In a shape, `...` is any leading axes. [Commands](commands.md) have their own page.
"""
PARSING = {"returns_multiple_items": False, "returns_named_value": False, "warnings": False}
STYLE = {"docstring_section_style": "list", "show_root_heading": False, "members": False}


def public() -> Iterator[tuple[str, object]]:
    """Each name with its object. What both kinds of model inherit is given once."""
    for name in sorted(rj.__all__, key=lambda name: (name[0].islower(), name)):
        yield name, (value := getattr(rj, name))
        for member in dir(value) if inspect.isclass(value) else ():
            attribute = getattr(value, member, None)
            is_given = value is rj.RiffleMixture and attribute is getattr(
                rj.RiffleModel, member, None
            )
            if (
                member[0] != "_"
                and not is_given
                and (callable(attribute) or isinstance(attribute, property))
            ):
                yield f"{name}.{member}", attribute
    yield from ((f"plots.{name}", getattr(rj.plots, name)) for name in rj.plots.__all__)
    yield "numpyro.Ranking", rj.numpyro.Ranking


def entry(name: str, value: object) -> str:
    docstring = griffe.Docstring(
        inspect.getdoc(value) or "", parser="google", parser_options=PARSING
    )
    text = griffe2md.render_object_docs(
        griffe.Module("page", docstring=docstring), STYLE, format_md=True
    )
    text = re.sub(r"<code>(?:\[(\w+)\]\(#\w+\)|(\w+))</code>", r"`\1\2`", text)
    text = re.sub(r"\[(\*\*\w+\*\*)\]\(#page\.\w+\)", r"\1", text)
    text = text.replace("**Returns:**\n\n- \N{EN DASH} ", "**Returns:** ")
    heading = "###" if name[0].isupper() and "." in name else "##"
    return f"{heading} {name}\n\n{signature(name, value)}{text}"


def signature(name: str, value: object) -> str:
    if not callable(value):
        return ""
    given = inspect.signature(value).parameters.values()
    given = [p for p in given if p.kind != p.KEYWORD_ONLY or p.name[0] != "_"]
    bare = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
    if any(parameter.name[0] == "_" for parameter in bare):  # Built by its class methods.
        return ""
    # A function that is a default would print with its address, which differs from run to run.
    text = re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(bare)))
    return f"`{name}{text}`\n\n"


def page() -> str:
    entries = dict(public())
    tops = [name for name in entries if "." not in name or name[0].islower()]
    links = " · ".join(f"[{name}](#{name.lower().replace('.', '')})" for name in tops)
    return "\n".join([OPENING, f"{links}\n", *(entry(*pair) for pair in entries.items())])


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page(), "utf-8")
    elif PAGE.read_text("utf-8").split() != page().split():
        sys.exit(f"{PAGE.name} is out of date: run `make docs`")
