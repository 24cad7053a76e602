"""Signatures that are short enough to read in ``help`` and in a notebook's tooltips."""

import inspect
from typing import Any


def show_without_types(target: Any) -> None:
    """Leave the annotations out of the signature of a function, or of a class's own methods.

    Spelled out, each ``ArrayLike`` takes over 300 characters. The docstrings give the types and the
    shapes, and ``__annotations__`` stays as it is.
    """
    members = vars(target).values() if inspect.isclass(target) else [target]
    for member in members:
        function: Any = member.__func__ if isinstance(member, classmethod) else member
        if inspect.isfunction(function):
            parameters = inspect.signature(function).parameters.values()
            plain = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
            vars(function)["__signature__"] = inspect.Signature(plain)
