import os
from pathlib import Path
from unittest import mock

import jax
import pytest
from hypothesis import HealthCheck, settings

from tests import helpers

# Tests spend longer compiling than computing. XLA stops at a flag that it does not know, so these
# are for the version in constraints.txt. Set XLA_FLAGS, even to nothing, to compile as users do.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
        "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_cpu_prefer_vector_width=256",
    )
if not os.environ.get("NEUROSYNTH_TEST_DEVICE"):
    jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_configure(config):
    """Workers that fill one cache at once can leave librosa crashing for good (numba#10128)."""
    worker = os.environ.get("PYTEST_XDIST_WORKER", "gw0")  # A lone process uses the first's.
    os.environ["NUMBA_CACHE_DIR"] = str(config.rootpath / ".pytest_cache" / "numba" / worker)
    os.environ.setdefault("NUMBA_OPT", "0")  # librosa then compiles in two thirds of the time.


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Many tests compile the same step, some in a process of their own."""
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.mktemp("jit")))
    jax.config.update("jax_compilation_cache_dir", folder)
    least_seconds = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least_seconds))


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    """No test sees the user's cache, or downloads from anywhere but its own server."""
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("NEUROSYNTH_CACHE", str(folder))
    monkeypatch.setenv("NEUROSYNTH_NSYNTH_URL", folder.as_uri())
    return folder


@pytest.fixture(scope="session")
def runtime(tmp_path_factory):
    """A context with a cache that the browser tests share, so that its runtime is fetched once."""
    folder = str(tmp_path_factory.mktemp("runtime"))
    return lambda: mock.patch.dict(os.environ, NEUROSYNTH_CACHE=folder)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("NEUROSYNTH_FAIL_ON_SKIP"):
        report.outcome, report.longrepr = "failed", f"skips are not allowed: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def recordings():
    folder = os.environ.get("NEUROSYNTH_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("NEUROSYNTH_TEST_DATA does not name the folder of test recordings")
    return Path(folder)


@pytest.fixture(scope="session")
def tones(tmp_path_factory):
    return helpers.write_tones(tmp_path_factory.mktemp("tones"))


@pytest.fixture(scope="session")
def run(tmp_path_factory, tones):
    """A small PCINR that has learned `tones`, at a rate other than the default. Do not alter it."""
    from neurosynth_jax import train

    workdir = tmp_path_factory.mktemp("run")
    train(helpers.tone_config(tones), workdir)
    return workdir


@pytest.fixture
def neurosynth(capsys):
    """Runs the command. Returns its exit status, standard output and standard error."""
    from neurosynth_jax.cli.main import main

    def call(*arguments):
        capsys.readouterr()
        try:
            main([str(argument) for argument in arguments])
            status = 0
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def every_platform():
    from neurosynth_jax.compilation import for_every_platform

    with for_every_platform():
        yield


@pytest.fixture
def only_cpu(monkeypatch):
    """Hides any accelerator, for a test of what a machine without one does."""
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    with jax.default_device(jax.devices("cpu")[0]):
        yield
