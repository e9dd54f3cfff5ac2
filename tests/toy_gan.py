"""A two-stage GAN on one number, with two optimisers and a running mean, for testing the loop.

As a script: toy_gan.py WORKDIR [SIGNAL STEP] sends itself that signal on reaching that step.
HOSTS in the environment, as ADDRESS:PORT,COUNT,INDEX, makes it one host of several.
"""

import itertools
import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neurosynth_jax.datasets.batches import batch_rows
from neurosynth_jax.training import devices, hosts, loop

DATA = np.random.default_rng(0).normal(3.0, 0.5, 50).astype(np.float32)
FIRST_STAGE, STEPS, BATCH = 20, 300, 8
OPTIMIZER = optax.adam(0.03, b1=0.5)


def initial_state():
    generator = {"shift": jnp.float32(0), "scale": jnp.float32(0.5)}
    critic = {"slope": jnp.float32(0.1)}
    return {
        "generator": generator,
        "critic": critic,
        "optimizers": {"generator": OPTIMIZER.init(generator), "critic": OPTIMIZER.init(critic)},
        "running_mean": jnp.float32(0),
        "entered": jnp.int32(0),
    }


def descend(state, name, loss):
    value, gradient = devices.mean_over_devices(jax.value_and_grad(loss)(state[name]))
    change, optimizer = OPTIMIZER.update(gradient, state["optimizers"][name])
    optimizers = state["optimizers"] | {name: optimizer}
    return state | {name: optax.apply_updates(state[name], change), "optimizers": optimizers}, value


def generate(generator, key, count):
    noise = jax.vmap(jax.random.normal)(devices.example_keys(key, count))
    return generator["shift"] + generator["scale"] * noise


def train_critic(state, real, key):
    gap = generate(state["generator"], key, len(real)).mean() - real.mean()
    state, loss = descend(state, "critic", lambda c: c["slope"] * gap + c["slope"] ** 2)
    mean = 0.9 * state["running_mean"] + 0.1 * devices.mean_over_devices(real.mean())
    return state | {"running_mean": mean}, {"critic": loss}


def train_both(state, real, key):
    state, measured = train_critic(state, real, key)
    slope = state["critic"]["slope"]
    state, loss = descend(state, "generator", lambda g: -slope * generate(g, key, len(real)).mean())
    return state, measured | {"generator": loss}


def reset_critic_optimizer(state):
    optimizers = state["optimizers"] | {"critic": OPTIMIZER.init(state["critic"])}
    return state | {"optimizers": optimizers, "entered": state["entered"] + 1}


def train(
    workdir, *, steps=STEPS, checkpoint_seconds=1e9, spoil=lambda step, batch: batch, **hooks
):
    def batches_after(offset):
        def batches(first):
            for step in itertools.count(offset + first):
                rows = batch_rows(step, examples=len(DATA), batch_size=BATCH, seed=0)
                yield spoil(step, DATA[rows[hosts.share_of_batch(BATCH)]])

        return batches

    stages = [
        loop.Stage("critic", FIRST_STAGE, train_critic, batches_after(0)),
        loop.Stage(
            "both",
            steps - FIRST_STAGE,
            train_both,
            batches_after(FIRST_STAGE),
            reset_critic_optimizer,
        ),
    ]
    config = loop.train_config()
    config.update(batch_size=BATCH, checkpoint_seconds=checkpoint_seconds, preview_every=100)
    return loop.train(initial_state(), stages, config, workdir=Path(workdir), seed=0, **hooks)[0]


if __name__ == "__main__":
    if "HOSTS" in os.environ:
        coordinator, count, index = os.environ["HOSTS"].split(",")
        hosts.connect(coordinator, int(count), int(index))
    number, at = map(int, sys.argv[2:] or (0, -1))

    def signal_self(step, batch):
        if step == at:
            os.kill(os.getpid(), number)
        return batch

    final = train(sys.argv[1], spoil=signal_self)
    if hosts.is_leader():
        np.savez(Path(sys.argv[1], "final.npz"), *jax.tree.leaves(final))
