"""A two-stage GAN on one number, with two optimisers and a running mean, for testing the loop.

As a script: toy_gan.py WORKDIR [SIGNAL STEP] sends itself that signal on reaching that step.
HOSTS in the environment, as ADDRESS:PORT,COUNT,INDEX, makes it one host of several.
"""

import os
import sys
from pathlib import Path

import jax
import numpy as np
import optax
from ml_collections import ConfigDict

import neurosynth_jax as ns
from neurosynth_jax.datasets.batches import batch_rows
from neurosynth_jax.training import hosts, loop
from neurosynth_jax.training.configs import TRAIN_DEFAULTS
from neurosynth_jax.training.trainer import Trainer

DATA = np.random.default_rng(0).normal(3.0, 0.5, 50).astype(np.float32)
FIRST_STAGE, STEPS, BATCH = 20, 300, 8


def generate(params, keys):
    generator = params["generator"]
    return generator["shift"] + generator["scale"] * jax.vmap(jax.random.normal)(keys)


class ToyGan(ns.System):
    ema_decay, averaged = 0.9, ("generator",)

    def __init__(self, config, spoil):
        self.config, self.spoil = config, spoil

    def init(self, key):
        generator = {"shift": np.float32(0), "scale": np.float32(0.5)}
        params = {"generator": generator, "critic": {"slope": np.float32(0.1)}}
        return {"params": params, "running_mean": np.float32(0), "entered": np.int32(0)}

    def optimizer(self, network):
        return optax.adam(0.03, b1=0.5)

    def batch(self, step, share):
        rows = batch_rows(step, examples=len(DATA), batch_size=BATCH, seed=0)
        return self.spoil(step, DATA[rows[share]])

    def train_critic(self, state, real, keys):
        def loss(params):
            slope = params["critic"]["slope"]
            return slope * (generate(params, keys).mean() - real.mean()) + slope**2

        state, value = self.descend(state, loss, "critic")
        mean = 0.9 * state["running_mean"] + 0.1 * self.mean_over_devices(real.mean())
        return state | {"running_mean": mean}, {"critic": value}

    def train_both(self, state, real, keys):
        state, metrics = self.train_critic(state, real, keys)
        state, value = self.descend(
            state, lambda x: -x["critic"]["slope"] * generate(x, keys).mean(), "generator"
        )
        return state, metrics | {"generator": value}

    def reset_critic_optimizer(self, state):
        fresh = {"critic": self.optimizer("critic").init(loop.on_host(state["params"]["critic"]))}
        return state | {"optimizer": state["optimizer"] | fresh, "entered": state["entered"] + 1}

    def stages(self):
        rest = self.config.train.steps - FIRST_STAGE
        return [
            ns.Stage("critic", FIRST_STAGE, self.train_critic, self.batch),
            ns.Stage("both", rest, self.train_both, self.batch, self.reset_critic_optimizer),
        ]


def train(
    workdir, *, steps=STEPS, checkpoint_seconds=1e9, spoil=lambda step, batch: batch, **hooks
):
    section = TRAIN_DEFAULTS | {"steps": steps, "checkpoint_seconds": checkpoint_seconds}
    config = ConfigDict({"seed": 0, "train": section | {"batch_size": BATCH, "preview_every": 100}})
    trainer = Trainer(ToyGan(config, spoil))
    state, stages = trainer.initial_state(), trainer.stages()
    return loop.train(state, stages, config.train, workdir=Path(workdir), seed=0, **hooks)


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
