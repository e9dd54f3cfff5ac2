"""What the commands and experiments ask of XLA and Python. Importing the library asks nothing."""

import atexit
import gc
import os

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
