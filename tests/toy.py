"""CG with Polak and Ribière's β, added as docs/architecture.md says."""

import jax.numpy as jnp

import jcg
from jcg._core.recurrence import Line, Move, beta_of, diagnose, quotient
from jcg._core.results.status import RUNNING
from jcg._core.vectors import vec
from jcg._linear.method import Iterate, Method
from jcg._linear.options import shares_options
from jcg._linear.request import Request


class PolakRibiere(Method):
    def start(self, operators, restart):
        zero, never = vec.zeros_like(restart.r), jnp.full_like(restart.rr, jnp.inf)
        return Iterate(zero, restart.rr, restart.r), zero, zero, never

    def step(self, operators, state, control):
        (A, M, axis, _), (now, d, old_r, old_rho) = operators, state
        z = now.r if M is None else M(now.r)
        rho, overlap = vec.dots([(z, now.r), (z, old_r)], axis)
        beta = beta_of(rho - overlap, old_rho, control)
        Ad = A(d := vec.add(z, beta, d))
        line = Line(d, Ad, rho, beta, vec.dot(d, Ad, axis), z)
        status = diagnose(now.rr, line, control)
        alpha = quotient(rho, line.curvature, taken := status == RUNNING)
        x, r = vec.add(now.x, alpha, d), vec.add(now.r, -alpha, Ad)
        state = Iterate(x, vec.dot(r, r, axis), r), d, now.r, rho
        return state, Move(status, taken, alpha, line)

    def read(self, state):
        return state[0]


@shares_options
def toy(A, b, x0=None, **options):
    request = Request.of("toy", A, b, x0, options)
    return request.solution(jcg.Solution, *request.solve(PolakRibiere()))
