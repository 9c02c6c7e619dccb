"""The marginal likelihood of a Gaussian process with its gradient, in float32.

The parameters are the logarithms of a length for each feature, of the signal's variance
and of the noise's. GPyTorch takes part if it is installed.
"""

import contextlib
import functools
import importlib.util
import itertools
import resource
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

import jcg
from benchmarks.data import have_data, read_regression
from benchmarks.harness import Entrant, duration, race, table

PARAMETERS = np.log(np.float32([1, 1, 1, 1, 1, 0.05]))
# Each library has the rank and the probes with which its gradient is about 4% off.
RANK, PROBES, RTOL = 400, 95, 1e-2
GPYTORCH_RANK, GPYTORCH_PROBES = 300, 16


def covariance(p: Array, X: Array) -> jcg.KernelOperator:
    def kernel(x: Array, y: Array) -> Array:
        return jnp.exp(p[-2] - jnp.sum((x - y) ** 2) / 2)

    return jcg.kernel_operator(kernel, X * jnp.exp(-p[:-2]), noise=jnp.exp(p[-1]))


@jax.jit
@jax.value_and_grad
def with_jcg(p: Array, X: Array, y: Array, seed: int) -> Array:
    K, key = covariance(p, X), jax.random.key(seed)
    M = jcg.precond.pivoted_cholesky(K, max(RANK, len(y) // 40))
    found = jcg.logdet(K, y, key=key, probes=PROBES, M=M, rtol=RTOL, on_failure="nan")
    return (found.quadratic + found.logdet) / 2


def by_default(p: Array, X: Array, y: Array, seed: Any) -> Array:
    K, key = covariance(p, X), jax.random.key(seed)
    M = jcg.precond.pivoted_cholesky(K)
    found = jcg.logdet(K, y, key=key, M=M, on_failure="nan")
    return (found.quadratic + found.logdet) / 2


@jax.jit
@jax.value_and_grad
def with_cholesky(p: Array, X: Array, y: Array, seed: int) -> Array:
    L = jnp.linalg.cholesky(covariance(p, X).todense(), symmetrize_input=False)
    white = jax.scipy.linalg.solve_triangular(L, y, lower=True)
    return white @ white / 2 + jnp.log(L.diagonal()).sum()


def with_lapack(p: Any, X: Any, y: Any, seed: int) -> tuple[Any, Any]:
    """The least that Cholesky's method can take: n³ operations, and no autodiff."""
    Z, noise = X * np.exp(-p[:-2]), np.exp(p[-1])
    half = (Z**2).sum(1) / 2
    K = np.exp(Z @ Z.T + (p[-2] - half)[:, None] - half)
    A = K.copy()
    A.flat[:: len(y) + 1] += noise
    L, _ = scipy.linalg.cho_factor(
        A.T, lower=True, overwrite_a=True, check_finite=False
    )
    x = scipy.linalg.cho_solve((L, True), y, check_finite=False)
    value = x @ y / 2 + np.log(L.diagonal()).sum()
    (potri,), (symm,) = (
        scipy.linalg.get_lapack_funcs(["potri"], [L]),
        scipy.linalg.get_blas_funcs(["symm"], [L]),
    )
    inverse, _ = potri(L, lower=True, overwrite_c=True)
    trace, V = inverse.trace(), np.c_[Z, np.ones_like(y)]
    inverse *= K.T
    WV = symm(1, inverse, V, lower=True) - x[:, None] * (K @ (x[:, None] * V))
    lengths = (Z**2).T @ WV[:, -1] - (Z * WV[:, :-1]).sum(0)
    return value, np.r_[lengths, WV[:, -1].sum() / 2, noise * (trace - x @ x) / 2]


def with_gpytorch(tuned: bool, p: Any, X: Any, y: Any, seed: int) -> tuple[Any, Any]:
    import gpytorch
    import torch

    torch.manual_seed(seed)
    p = torch.tensor(p, requires_grad=True)
    kernel = gpytorch.kernels.RBFKernel()
    kernel.lengthscale = 1.0
    kernel.requires_grad_(False)
    K = kernel(torch.tensor(X) * torch.exp(-p[:-2])).evaluate_kernel() * p[-2].exp()
    settings = [
        gpytorch.settings.max_preconditioner_size(GPYTORCH_RANK),
        gpytorch.settings.num_trace_samples(GPYTORCH_PROBES),
        gpytorch.settings.cg_tolerance(RTOL),
    ]
    with contextlib.ExitStack() as stack:
        for setting in settings if tuned else []:
            stack.enter_context(setting)
        A = K.add_diagonal(p[-1].exp())
        value = sum(A.inv_quad_logdet(torch.tensor(y)[:, None], logdet=True)) / 2
        value.backward()
    return value.item(), p.grad.numpy()


def seeded(method: Callable[..., Any], args: Any, results: list[Any]) -> Entrant:
    """An entrant that has a new seed at each run, and keeps what it finds."""
    seeds = itertools.count()
    return Entrant(lambda: results.append(jax.device_get(method(*args, next(seeds)))))


def likelihood_rows(n: int) -> Iterator[list[str]]:
    X, y = (part[:n] for part in read_regression("power_plant"))
    value, gradient = with_lapack(PARAMETERS.astype("f8"), X, y, 0)
    methods = {
        "jcg": jax.jit(jax.value_and_grad(by_default)),
        "jcg, tuned": with_jcg,
        "Cholesky, with `jax.grad`": with_cholesky,
        "Cholesky, by LAPACK with the gradient written out": with_lapack,
    }
    if importlib.util.find_spec("gpytorch"):
        methods["GPyTorch, tuned"] = functools.partial(with_gpytorch, True)
        methods["GPyTorch, its defaults"] = functools.partial(with_gpytorch, False)
    args, found = (PARAMETERS, X.astype("f4"), y.astype("f4")), {k: [] for k in methods}
    entrants = {k: seeded(method, args, found[k]) for k, method in methods.items()}
    race(entrants.values(), rounds=3, pause=0.2)
    while len(found["jcg"]) < 10:
        entrants["jcg"].run()
    for name, entrant in entrants.items():
        values, gradients = map(np.array, zip(*found[name], strict=True))
        off = np.linalg.norm(gradients - gradient, axis=1) / np.linalg.norm(gradient)
        errors = (np.sqrt(np.mean(e**2)) for e in (values - value, 100 * off))
        gain = entrants["jcg"].over(entrant)
        yield [name, duration(entrant.seconds), gain, *(f"{e:.2g}" for e in errors)]


def likelihood() -> None:
    header = [
        "method",
        "time",
        "jcg's gain",
        "error in the value",
        "in the gradient, %",
    ]
    for n in (4000, 9000) if have_data("regression") else ():
        table(f"{n:,} rows of the power plant data", header, likelihood_rows(n))


def large() -> None:
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.7, 1.7, (40_000, 4)).astype("f4")
    y = (np.sin(X).sum(1) / 2 + 0.2 * rng.normal(size=len(X))).astype("f4")
    program = with_jcg.lower(PARAMETERS, X, y, 0).compile()
    start = time.perf_counter()
    _, gradient = jax.block_until_ready(program(PARAMETERS, X, y, 0))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row = [duration(seconds), f"{peak:.2f}", np.isfinite(gradient).all()]
    table("40,000 points", ["time", "GB, the whole process", "converged"], [row])


if __name__ == "__main__":
    # The peak of the process is that of `large` only if that comes first.
    for part in sys.argv[1:] or ["large", "likelihood"]:
        globals()[part]()
