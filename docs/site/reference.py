"""How docstrings become the reference: which methods it shows, and how shapes are written."""

import re
from typing import Any

import griffe

NOT_CONSTRUCTED = {"Core", "Synchronous", "Picture"}
"""Users do not call these constructors, nor those of the base classes that inherit them."""


def example(documented: griffe.Object) -> str:
    """The lines of code in its docstring."""
    text = documented.docstring.value if documented.docstring else ""
    return "\n".join(re.findall(r"^ *(?:>>>|\.\.\.) (.*)", text, re.MULTILINE))


def methods(cls: griffe.Object) -> list[griffe.Function]:
    """Those that it defines itself, with no underscore in front."""
    own = (x for x in cls.members.values() if not x.is_alias and x.is_function)
    return [x for x in own if not x.name.startswith("_")]


def has_example(method: griffe.Function) -> bool:
    """Its own, or a use in its class's."""
    return bool(example(method) or re.search(rf"\.{method.name}\b", example(method.parent)))


def _shorten(annotation: Any) -> None:
    """`Float[Tensor, "#B n m"]` becomes `Float[*B, n, m]`, in place."""
    if not isinstance(annotation, griffe.Expr):
        return
    is_shaped = annotation.canonical_path.startswith("jaxtyping.")
    if is_shaped and isinstance(getattr(annotation, "slice", None), griffe.ExprTuple):
        axes = str(annotation.slice.elements[1]).strip("'\"").replace("#", "*")
        annotation.slice = ", ".join(axes.split()) or "()"
    for part in annotation.iterate(flat=False):
        if part is not annotation:
            _shorten(part)


class Reference(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        for annotation in [func.returns, *(x.annotation for x in func.parameters)]:
            _shorten(annotation)

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        _shorten(attr.annotation)

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """A special method is internal, and so is one without an example."""
        if cls.name in NOT_CONSTRUCTED:
            cls.del_member("__init__")
        for name, member in cls.members.items():
            member.public = not name.startswith("_")
        for method in methods(cls):
            if not has_example(method):
                method.docstring = None
