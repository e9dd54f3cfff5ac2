"""What the commands and experiments ask of XLA. Importing the library asks nothing."""

import os

_WIDTH_FLAG = "--xla_cpu_prefer_vector_width"


def prefer_wide_vectors() -> None:
    """Lets XLA use AVX-512 where the processor has it. Call it before JAX starts.

    XLA keeps to 256 bits by default, at which sums of sines take up to twice as long.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if _WIDTH_FLAG not in flags and (not flags or flags.lstrip().startswith("--")):  # Else a file.
        os.environ["XLA_FLAGS"] = f"{flags} {_WIDTH_FLAG}=512".strip()
