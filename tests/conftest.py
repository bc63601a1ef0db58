import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

# Compiling is most of the suite's time, and these halve it. XLA_FLAGS="" turns the optimiser back on.
_QUICK = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
}
_PROBE = f"""
import jax
for name, value in {_QUICK}.items():
    try:
        jax.jit(lambda: 0, compiler_options={{name: value}}).lower().compile()
        print(f"--{{name}}={{value}}".lower(), end=" ")
    except (ValueError, RuntimeError):
        pass
"""
if "XLA_FLAGS" not in os.environ:
    # An unknown flag is fatal, and XLA reads its flags once. So another process asks which it knows.
    os.environ["XLA_FLAGS"] = subprocess.check_output([sys.executable, "-c", _PROBE], text=True)

# Several workers and their subprocesses may share one GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

jax.config.update("jax_enable_x64", True)
# The strictest that a user can ask for. The command line's processes run with the defaults.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_traceback_in_locations_limit", 0)  # Only a profiler reads them.
gc.set_threshold(100_000, 50, 100)


def pytest_runtest_setup(item):
    if item.get_closest_marker("on_cpu") and jax.default_backend() != "cpu":
        pytest.skip("it holds only for a CPU")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory, worker_id):
    """One cache for all workers and their subprocesses, apart from the user's own."""
    root = tmp_path_factory.getbasetemp()
    directory = str((root if worker_id == "master" else root.parent) / "cache")
    os.environ["JAXSTEIN_CACHE_DIR"] = os.environ.get("JAXSTEIN_TEST_CACHE") or directory
    os.environ["JAXSTEIN_CACHE_MIB"] = "4096"  # The slow tests' programs overflow the usual size.


@pytest.fixture(autouse=True)
def room_to_compile(request):
    """Without this, the slow tests' programs would need more memory mappings than Linux allows."""
    maps = Path("/proc/self/maps")
    if request.node.get_closest_marker("slow") and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        from jaxstein.runtime.programs import forget_programs

        forget_programs()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def usual_promotion():
    """For tests of internal functions, and for code that was not written for the strict rules."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def command(capsys):
    from jaxstein.cli.main import run

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call
