import gc
import os

# Compiling is most of the suite's time, and without optimisation it takes less than half as long.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
    "--xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE",
)

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory, worker_id):
    """One cache for all workers and their subprocesses, apart from the user's own."""
    root = tmp_path_factory.getbasetemp()
    directory = str((root if worker_id == "master" else root.parent) / "cache")
    os.environ["JAXSTEIN_CACHE_DIR"] = directory
    jax.config.update("jax_compilation_cache_dir", directory)


@pytest.fixture
def command(capsys):
    from jaxstein.cli.main import run

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call
