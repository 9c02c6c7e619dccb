"""Quadratic programs with bounds, solved by dense linear algebra in float64."""

import numpy as np
import scipy.linalg
import scipy.optimize


def minimiser(A, b, lower, upper, B=None, d=None, feasible=None):
    """For a definite A, by the primal active-set method (Nocedal and Wright, 16.5)."""
    A, b, n = np.float64(A), np.float64(b), len(b)
    lower, upper = (np.broadcast_to(np.float64(v), n) for v in (lower, upper))
    B, d = (np.zeros((0, n)), np.zeros(0)) if B is None else map(np.float64, (B, d))
    x = feasible
    if x is None:
        x = scipy.optimize.linprog(0 * b, A_eq=B, b_eq=d, bounds=np.c_[lower, upper]).x
    lengths = np.linalg.norm(B, axis=1)
    lengths[lengths == 0] = 1
    B, d, side = B / lengths[:, None], d / lengths, np.where(lower == upper, -1, 0)
    for _ in range(100 * n):
        free = side == 0
        held = np.where(free, 0, np.where(side < 0, lower, upper))
        goal = held + on_face(A, B, free, b - A @ held, d - B @ held)
        ahead, slack = goal.clip(lower, upper), 1e-13 * (abs(x) + abs(goal)).max()
        if (blocked := np.flatnonzero(abs(goal - ahead) > slack)).size:
            ways = (ahead - x)[blocked] / (goal - x)[blocked]
            k = blocked[ways.argmin()]
            x, side[k] = x + ways.min() * (goal - x), np.sign(goal - ahead)[k]
            continue
        x, r = ahead, b - A @ ahead
        dual = np.linalg.lstsq(B[:, free].T, r[free], 1e-12)[0]
        pull = -side * (lower < upper) * (r - B.T @ dual)
        if pull.max() <= 1e-13 * (abs(b) * free + abs(A) @ abs(x)).max():
            return x
        side[pull.argmax()] = 0
    raise RuntimeError("The dense solver is cycling.")


def on_face(A, B, free, b, d=None):
    """The minimiser with B x = d, and the unknowns that are not `free` at zero."""
    x, A, B = np.zeros(len(b)), A[np.ix_(free, free)], B[:, free]
    if free.any():
        start = np.linalg.lstsq(B, np.zeros(len(B)) if d is None else d, 1e-12)[0]
        Z = scipy.linalg.null_space(B, 1e-12)
        x[free] = start + Z @ np.linalg.solve(Z.T @ A @ Z, Z.T @ (b[free] - A @ start))
    return x
