"""Keeping the wait for JAX short: tracing one platform's form, and asking less of the compiler."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

Options = tuple[tuple[str, Any], ...]
# These shorten the time to compile many small kernels for a CPU, and leave them as fast.
OPTIMIZED: Options = (
    ("xla_cpu_parallel_codegen_split_count", 4),
    ("xla_cpu_use_fusion_emitters", False),
)
# This halves that time in all, but a long sum of sines may then take twice as long.
QUICK: Options = (*OPTIMIZED, ("xla_backend_optimization_level", 1))
# For a program that runs once: it compiles faster still, and runs several times slower.
ONCE: Options = (*OPTIMIZED, ("xla_backend_optimization_level", 0))
# With these, a sum of products within a loop is one kernel on one core, and stores no product.
_SPLITTERS = "while-loop-invariant-code-motion,tree_reduction_rewriter,cpu-parallel-task-assigner"
FUSED_SUMS: Options = (
    ("xla_disable_hlo_passes", f"{_SPLITTERS},cse_barrier_expander"),  # Barriers then hold.
    ("xla_backend_optimization_level", 1),  # A higher one widens 16-bit factors to 32 bits.
)
_for_every_platform = False


def by_platform(*arguments: Any, default: Callable[..., Any], **forms: Callable[..., Any]) -> Any:
    """`lax.platform_dependent`, which traces only the forms that this machine can run."""
    if _for_every_platform:
        return jax.lax.platform_dependent(*arguments, default=default, **forms)
    on_cpu, here = (forms.get(name, default) for name in ("cpu", jax.default_backend()))
    if here is on_cpu:
        return here(*arguments)
    return jax.lax.platform_dependent(*arguments, default=here, cpu=on_cpu)


@contextlib.contextmanager
def for_every_platform() -> Iterator[None]:
    """Within this, `by_platform` traces every form, so that a CPU can compile for a TPU."""
    global _for_every_platform
    before, _for_every_platform = _for_every_platform, True
    jax.clear_caches()
    try:
        yield
    finally:
        _for_every_platform = before


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """XLA refuses an option that its release lacks."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.lru_cache(maxsize=64)
def jit_with(
    options: Options, function: Callable[..., Any], *static_argnums: int
) -> Callable[..., Any]:
    """`jax.jit`, with options for a CPU's compiler. Inside another `jit`, JAX refuses those."""
    on_cpu = jax.default_backend() == "cpu"
    known = {name: value for name, value in options if on_cpu and _is_known(name, value)}
    return jax.jit(function, static_argnums=static_argnums, compiler_options=known)


quick_jit = functools.partial(jit_with, QUICK)
