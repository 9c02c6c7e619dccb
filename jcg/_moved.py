"""The modules under which a release pickled its classes, and where those are now."""

import importlib
import sys

_MOVED = {
    "_core.derivatives": "_core.differentiation.modes",
    "_core.progress": "_core.results.progress",
    "_core.solution": "_core.results.solution",
    "_core.sparse": "_core.operators.sparse",
    "_core.status": "_core.results.status",
    "_linear.affine.banded": "_constraints.banded",
    "_linear.affine.binding": "_constraints.binding",
    "_linear.affine.constraints": "_constraints.kinds",
    "_linear.affine.nearest": "_constraints.nearest",
    "_linear.recycled": "_linear.methods.recycled",
    "_linear.stepper": "_linear.methods.stepper",
    "_nonlinear.memory": "_nonlinear.quasi_newton",
}

for old, new in _MOVED.items():
    sys.modules[f"jcg.{old}"] = importlib.import_module(f"jcg.{new}")
