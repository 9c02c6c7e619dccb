import gc
import itertools
import os

import jax
import pytest

# The suite spends its time compiling, so it asks for quicker, plainer machine code,
# made on one thread since each core has a worker. XLA's algebraic rewrites, which are
# what could change a result, stay on.
flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(flags)

# Tracing makes many objects and little garbage, so frequent collection is wasted.
gc.set_threshold(200_000, 50, 100)


def pytest_addoption(parser):
    parser.addoption(
        "--thin", type=int, default=1, help="run one in so many of a sweep's slow cases"
    )


def pytest_configure(config):
    """Modules, workers and runs share what they compile."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """All the cases of a sweep but its first are slow.

    When those are thinned, each sweep starts at another case, so that every solver
    still meets its share of them.
    """
    cases, left_out = {}, []
    for item in filter(lambda item: item.get_closest_marker("sweep"), items):
        if item.function not in cases:
            cases[item.function] = itertools.count(len(cases))
            continue
        item.add_marker(pytest.mark.slow)
        if next(cases[item.function]) % config.getoption("thin", 1):
            left_out.append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def _optimise_only_where_marked(request):
    plain = request.node.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", plain)


@pytest.fixture
def x64():
    """Run a test with float64 enabled."""
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Compiled programs hold memory mappings, of which a process has only so many."""
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that grows by one at each compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
