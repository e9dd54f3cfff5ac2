"""The optimiser that a config names, and the schedules of its learning rate."""

import inspect
from collections.abc import Mapping
from typing import Any

import optax

from neurosynth_jax import parts
from neurosynth_jax.optim.descent import as_optimizer

_LOWEST_SHARE = 0.03


def warm_cosine(rate: float, steps: int) -> optax.Schedule:
    """Rises from 3% of `rate` over a twentieth of `steps`, and falls back along a cosine."""
    low = _LOWEST_SHARE * rate
    return optax.warmup_cosine_decay_schedule(low, rate, steps // 20, steps, low)


def named_optimizer(
    section: Mapping[str, Any], rate: optax.ScalarOrSchedule, *, clip_norm: float = 0, **given: Any
) -> optax.GradientTransformation:
    """The optimiser of a config's `optimizer` section. `given` replaces values of that section.

    A `clip_norm` of 0 leaves the gradient unclipped.
    """
    name, values = section["name"], {"key": 0, **section, **given, "learning_rate": rate}
    factory = parts.bind("optimizer.name", name, values)
    asked = inspect.signature(factory.func).parameters.get("learning_rate")
    if asked and callable(rate) and _takes_no_schedule(asked.annotation):
        optimizer = optax.chain(factory(learning_rate=1.0), optax.scale_by_schedule(rate))
    else:
        optimizer = factory()
    as_optimizer(optimizer)
    return optax.chain(optax.clip_by_global_norm(clip_norm), optimizer) if clip_norm else optimizer


def _takes_no_schedule(annotation: Any) -> bool:
    text = str(annotation)
    return "float" in text and "Callable" not in text and "Schedule" not in text
