"""What the commands and experiments ask of XLA and Python. Importing the library asks nothing."""

import atexit
import ctypes
import gc
import importlib.metadata
import importlib.util
import os
import platform
from pathlib import Path

_XLA_FLAGS = {
    # AVX-512 where the processor has it. At XLA's 256 bits, sums of sines take up to twice as long.
    "--xla_cpu_prefer_vector_width": 512,
    # Each of XLA's 32 parts of a program has a cost of its own, which few cores cannot win back.
    "--xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),
}
# Lets 8-bit weights fill a whole vector. LLVM ends the process at an option that it lacks, so only
# the release in which this one is known to help gets it.
_FLAGS_OF_0_10 = {"--xla_backend_extra_options": "-vectorizer-maximize-bandwidth"}


def tune_xla() -> None:
    """Sets those flags that the user has not. Call it before JAX starts."""
    from jaxlib.version import __version__  # Here, so that --help imports nothing of JAX.

    flags = os.environ.get("XLA_FLAGS", "")
    ours = _XLA_FLAGS | (_FLAGS_OF_0_10 if __version__.startswith("0.10.") else {})
    if not flags or flags.lstrip().startswith("--"):  # Else it names a file.
        more = (f"{name}={value}" for name, value in ours.items() if name not in flags)
        os.environ["XLA_FLAGS"] = " ".join([flags, *more]).strip()


def collect_garbage_seldom() -> None:
    """Importing and tracing make many objects and little garbage, so searching them is a waste."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def keep_freed_memory(*, large: bool) -> None:
    """On a CPU run, has glibc reuse the memory of each step. Call it before JAX starts.

    XLA frees a step's scratch memory after each step, and getting it back from the kernel can take
    a third of the time. A thread's arena keeps at most 64 MB, so `large` steps share the main one.
    That slows small steps, which then search a heap that compiling has left in pieces.
    """
    if platform.libc_ver()[0] == "glibc" and will_run_on_cpu():
        most_mappings, trim_threshold, top_pad, most_arenas = -4, -1, -2, -8
        last = (most_arenas, 1) if large else (top_pad, 64 << 20)
        for option, value in ((most_mappings, 0), (trim_threshold, -1), last):
            ctypes.CDLL(None).mallopt(option, value)


def cpu_multiplies_bfloat16() -> bool:
    """Whether it has instructions for that, without which it is slower than float32."""
    described = Path("/proc/cpuinfo")
    flags = described.read_text(encoding="utf-8").split() if described.exists() else ()
    return "avx512_bf16" in flags or "amx_bf16" in flags


def share_accelerator(*, needed: bool) -> None:
    """Takes a GPU's memory only as it is used, or not at all. Call it before JAX starts."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if not needed:
        os.environ.setdefault("JAX_PLATFORMS", "cpu")


def will_run_on_cpu() -> bool:
    """Without asking for the devices, which would start JAX's threads."""
    import jax

    if platforms := jax.config.values["jax_platforms"]:
        return platforms.split(",")[0] == "cpu"
    has_plugin = any(importlib.util.find_spec(name) for name in ("libtpu", "jax_plugins"))
    return not (has_plugin or importlib.metadata.entry_points(group="jax_plugins"))
