"""Training the judge, a classifier of the data's labels."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax
from flax import traverse_util
from ml_collections import ConfigDict

from neurosynth_jax.errors import UserError, unknown, warn
from neurosynth_jax.evaluation.judge import BANDS, FRAMES, KINDS, Judge, Network, levels_db, picture
from neurosynth_jax.evaluation.resnet import IMAGENET, imagenet_variables
from neurosynth_jax.instrument.model_file import to_half_precision
from neurosynth_jax.io.cache import remembered
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.progress import progress_bar

_BATCH_SIZE = 16
_RATES = {"resnet18": 1e-3, "small": 5e-3}
_VERSION = 1  # Raise it when this recipe changes, to invalidate the cache.


def fetch_judge(config: ConfigDict, is_chosen: bool) -> str:
    """Fetches the judge's weights ahead of training. Returns the kind of judge that can be had."""
    if config.kind not in KINDS:
        raise unknown("judge.kind", config.kind, KINDS)
    try:
        untuned(config.kind, [""], config.weights)
    except UserError as error:
        if is_chosen:
            raise
        warn(f"the small judge stands in: {error} as --config.judge.weights")
        return "small"
    return str(config.kind)


def untuned(kind: str, classes: Sequence[str], weights: str = IMAGENET) -> Judge:
    variables = draw_weights(
        Network(kind, len(classes)).initial_variables, np.random.default_rng(0)
    )
    if kind == "resnet18":
        pretrained = imagenet_variables(weights)
        if stem := pretrained.get("params", {}).get("conv1"):
            stem["kernel"] = stem["kernel"].sum(axis=2, keepdims=True)  # For grey pictures.
        wanted = {name: collection["body"] for name, collection in variables.items()}
        if jax.tree.map(np.shape, pretrained) != jax.tree.map(np.shape, wanted):
            raise UserError(f"{weights} is not timm's ResNet-18: give a copy of that")
        variables = {name: variables[name] | {"body": body} for name, body in pretrained.items()}
    return Judge(kind, tuple(classes), variables)


def _example(levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An augmented picture: a crop around a loud moment, randomly tilted, shifted and masked."""
    amplitudes = 10 ** (levels.max(axis=1).astype(float) / 20)
    moment = rng.choice(len(levels), p=amplitudes / amplitudes.sum())
    start = np.clip(moment - rng.integers(FRAMES), 0, max(len(levels) - FRAMES, 0))
    part = levels[start : start + FRAMES] + rng.normal(0, 3) * np.linspace(-1, 1, BANDS)[None]
    delay = rng.integers(min(FRAMES - len(part), 16) + 1)
    augmented = np.roll(picture(part), delay, axis=0)
    frame, band = rng.integers(FRAMES), rng.integers(BANDS)
    augmented[frame : frame + rng.integers(8)] = augmented[:, band : band + rng.integers(8)] = -2
    return augmented


def _tune(start: Judge, sounds: Sequence[np.ndarray], labels: np.ndarray, steps: int) -> Any:
    network = Network(start.kind, len(start.classes))
    rate = optax.warmup_cosine_decay_schedule(0, _RATES[start.kind], steps // 10, steps)
    optimizer = optax.flatten(
        optax.adam(rate)
    )  # One kernel to compile, and not one for each array.

    @functools.partial(jax.jit, donate_argnums=0)
    def update(state: Any, pictures: np.ndarray, truth: np.ndarray) -> Any:
        def loss(params: Any) -> tuple[jax.Array, Any]:
            variables = {"params": params, "batch_stats": state[1]}
            (_, logits), after = network.apply(variables, pictures, True, mutable=["batch_stats"])
            errors = optax.softmax_cross_entropy_with_integer_labels(logits, truth)
            return errors.mean(), after["batch_stats"]

        grads, stats = jax.grad(loss, has_aux=True)(state[0])
        updates, optimizer_state = optimizer.update(grads, state[2])
        return optax.apply_updates(state[0], updates), stats, optimizer_state

    params, rng = start.variables["params"], np.random.default_rng(0)
    state = params, start.variables["batch_stats"], jax.jit(optimizer.init)(params)
    levels = [levels_db(audio) for audio in sounds]
    weights = 1 / np.bincount(labels)[labels]  # Samples the classes uniformly.
    for _ in progress_bar(range(steps), desc="Training the judge", unit="step"):
        rows = rng.choice(len(levels), _BATCH_SIZE, p=weights / weights.sum())
        pictures = np.stack([_example(levels[row], rng) for row in rows])
        state = update(jax.block_until_ready(state), pictures, labels[rows])
    params = jax.tree.map(to_half_precision, jax.device_get(state[0]))
    return {"params": params, "batch_stats": jax.device_get(state[1])}


def train_judge(config: ConfigDict, sounds: Sequence[np.ndarray], labels: Sequence[str]) -> Judge:
    """Trains a judge on 16 kHz sounds, or loads it from the cache if they were seen before."""
    classes = tuple(sorted(set(labels)))
    digest = hashlib.sha256(repr([_VERSION, config.to_json(), labels]).encode())
    for audio in sounds:
        digest.update(np.ascontiguousarray(audio).data)

    def compute() -> dict[str, np.ndarray]:
        start = untuned(config.kind, classes, config.weights)
        numbers = np.array([classes.index(label) for label in labels])
        return traverse_util.flatten_dict(_tune(start, sounds, numbers, config.steps), sep="/")

    flat = remembered("judges", digest.hexdigest(), compute)
    return Judge(config.kind, classes, traverse_util.unflatten_dict(flat, sep="/"))
