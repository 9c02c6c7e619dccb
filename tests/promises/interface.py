"""The public names of whichever jcg is imported, as plain data."""

import dataclasses
import enum
import inspect

import jcg

MODULES = ["precond", "optim", "nn", "compat", "diagnostics", "plot"]


def parameters(function):
    """Each parameter as it is written in a signature, with no annotation."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    text = str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return text.replace(repr(jcg.Implicit()), "Implicit()")


def members(cls):
    if issubclass(cls, enum.Enum):
        yield from ((member.name, f"= {member.value}") for member in cls)
        return
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    yield from ((field.name, "") for field in fields)
    for owner in cls.__mro__:
        if owner.__module__.startswith("jcg"):
            for name in vars(owner):
                value = getattr(cls, name, None)
                yield name, parameters(value) if inspect.isroutine(value) else ""


def describe():
    """For each public name, its parameters if it is called, or else its value."""
    names = {}
    for module in [jcg, *(getattr(jcg, name) for name in MODULES)]:
        for name in set(module.__all__) - set(MODULES):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = inspect.isclass(value)
            is_marker = is_class and issubclass(value, enum.Enum | Warning)
            names[path] = "" if is_marker else parameters(value)
            for member, text in members(value) if is_class else ():
                if not member.startswith("_") or member in ("__call__", "__matmul__"):
                    names[f"{path}.{member}"] = text
    return dict(sorted(names.items()))
