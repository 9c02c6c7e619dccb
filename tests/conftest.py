import os

import jax
import pytest

# The suite spends its time compiling, so it asks for quicker, plainer machine code.
# XLA's algebraic rewrites, which are what could change a result, stay on.
if jax.__version_info__ < (0, 11):
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"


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
