"""Every optimiser of Optax, in `fit` and in `invert`."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import neurosynth_jax as ns

TARGET = np.float32([[1.0, -2.0], [0.5, 1.5]])
START = np.full((2, 2), 0.3, np.float32)
# Those that ask for more than the gradient, or hold more than floats in their state.
UNUSUAL = {
    "lbfgs": optax.lbfgs(),
    "noisy_sgd": optax.noisy_sgd(0.1, key=0),
    "polyak_sgd": optax.polyak_sgd(),
    "backtracking": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(9)),
    "plateau": optax.chain(optax.sgd(0.1), optax.contrib.reduce_on_plateau(accumulation_size=99)),
    "lookahead": optax.lookahead(optax.sgd(0.2), sync_period=2, slow_step_size=0.5),
    "multi_steps": optax.MultiSteps(optax.sgd(0.2), every_k_schedule=2),
    "schedule_free": optax.contrib.schedule_free_sgd(0.2),
    "sophia": optax.contrib.sophia(0.2, b1=0.5, gamma=1.0),
    "sam": optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True),
    "dpsgd": optax.contrib.dpsgd(0.1, 100.0, 0.0, 0),
}
PLAIN = [
    name
    for name, factory in vars(optax).items()
    if getattr(factory, "__module__", "").endswith(".alias") and name not in UNUSUAL
    if "learning_rate" in inspect.signature(factory).parameters
]


def loss(params, target, key):
    return jnp.sum((params - target) ** 2)


def invert(optimizer):
    return ns.invert(lambda x: x, TARGET[None], START[None], optimizer=optimizer, steps=60)


@pytest.mark.parametrize("name", UNUSUAL)
def test_an_unusual_optimizer_finds_the_minimum_and_resumes(name, tmp_path):
    data = TARGET + np.float32([-1e-3, 1e-3] * 4)[:, None, None]
    for steps in (5, 60):
        options = {"optimizer": UNUSUAL[name], "batch_size": 8, "workdir": tmp_path}
        params = ns.fit(loss, START, data, steps=steps, **options)
    np.testing.assert_allclose(params, TARGET, atol=0.1)
    np.testing.assert_allclose(invert(UNUSUAL[name]).latents[0], TARGET, atol=0.2)


def test_every_plain_optimizer_traces():
    assert len(PLAIN) > 20
    for name in PLAIN:
        latents = jax.eval_shape(lambda name=name: invert(getattr(optax, name)(0.1)).latents)
        assert latents.shape == (1, 2, 2)
