"""Several hosts, each running the same command.

Only the first, the leader, touches the run folder, and it tells the others what they need. So
hosts need no shared disk, which a TPU pod does not have by default.
"""

import contextlib
import importlib.util
import json
import os
import signal
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from neurosynth_jax.errors import UserError, check_range
from neurosynth_jax.training.checkpoints import from_numpy, to_numpy

Result = TypeVar("Result")


def connect(coordinator: str | None, count: int | None, index: int | None) -> None:
    """Joins the hosts that the flags name or, without flags, those of a TPU pod."""
    if coordinator is None and count is None and index is None:
        if _may_be_tpu_pod():
            with contextlib.suppress(ValueError):  # libtpu is installed, but there is no TPU.
                _initialize()
        return
    if coordinator is None or count is None or index is None:
        raise UserError(
            "several hosts need all of --coordinator, --process_count and --process_index"
        )
    if not coordinator.rpartition(":")[2].isdecimal():
        raise UserError(f"--coordinator is {coordinator!r}: give the first host's ADDRESS:PORT")
    check_range("--process_index", index, 0, count - 1)
    # Hosts that all run on this machine need no port open to others.
    local = coordinator.startswith(("127.", "localhost:", "[::1]:"))
    _initialize(
        coordinator_address=coordinator,
        num_processes=count,
        process_id=index,
        coordinator_bind_address=coordinator if local else None,
        cluster_detection_method="deactivate",
    )


def _initialize(**options: Any) -> None:
    # JAX's preemption service would swallow SIGTERM.
    if hasattr(jax.config, "jax_enable_preemption_service"):
        jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize(**options)
    else:  # JAX 0.7 always starts it, so take the signal back.
        handler = signal.getsignal(signal.SIGTERM)
        jax.distributed.initialize(**options)
        signal.signal(signal.SIGTERM, handler or signal.SIG_DFL)
    if jax.default_backend() == "cpu":
        # Only the leader keeps compilations. Under JAX 0.12, a step that it loads and the others
        # compile anew never ends.
        jax.config.update("jax_enable_compilation_cache", False)
    highest(0)  # The first exchange times out soon, so it must not wait for data to be read.


def _may_be_tpu_pod() -> bool:
    if workers := os.environ.get("TPU_WORKER_HOSTNAMES"):
        return "," in workers
    on_cpu = os.environ.get("JAX_PLATFORMS") == "cpu"
    return not on_cpu and importlib.util.find_spec("libtpu") is not None


def is_leader() -> bool:
    return jax.process_index() == 0


def share_of_batch(batch_size: int) -> slice:
    """The examples of each batch that this host reads."""
    size = batch_size // jax.process_count()
    return slice(size * jax.process_index(), size * (jax.process_index() + 1))


def from_leader(tree: Any) -> Any:
    """The leader's arrays, on every host. All pass a tree of the same shapes."""
    if jax.process_count() == 1:
        return tree
    arrays = multihost_utils.broadcast_one_to_all(jax.tree.map(to_numpy, tree))
    return jax.tree.map(from_numpy, tree, arrays)


def highest(*numbers: int) -> list[int]:
    """The maximum of each number over hosts."""
    if jax.process_count() == 1:
        return list(numbers)
    return multihost_utils.process_allgather(np.array(numbers, np.int32)).max(axis=0).tolist()


def on_each(work: Callable[[], Result]) -> Result:
    """Runs `work` on every host. If it fails on one, all stop."""
    try:
        result = work()
    except Exception:
        highest(1)
        raise
    if highest(0)[0]:
        raise UserError("another host has stopped: see its message")
    return result


def on_leader(work: Callable[[], Result]) -> Result:
    """Runs `work` on the leader while the others wait. All get its JSON result, or its mistake."""
    if jax.process_count() == 1:
        return work()
    message = b""
    if is_leader():
        try:
            message = json.dumps({"result": work()}).encode()
        except Exception as error:  # The others must hear of it, or they wait for ever.
            if not isinstance(error, UserError | OSError):
                traceback.print_exc()
            message = json.dumps({"mistake": str(error)}).encode()
    (size,) = highest(len(message))
    # Sizes are rounded up, because each new one is compiled.
    padded = np.frombuffer(message.ljust(1 << max(size.bit_length(), 10)), np.uint8)
    outcome = json.loads(np.asarray(from_leader(padded), np.uint8).tobytes())
    if "mistake" in outcome:
        raise UserError(outcome["mistake"])
    return outcome["result"]
