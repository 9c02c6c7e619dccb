"""Packages that only some features need."""

import importlib
import sys
from types import ModuleType
from typing import Any


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This part of jcg needs {package}. Run `pip install {package}`, or "
            f'`pip install ".[{extra}]"` in a clone of jcg.'
        ) from error


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance`, without the cost of importing a module that nobody has used."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
