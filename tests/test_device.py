"""JAX's default device against the CPU. `make test-gpu` runs these."""

import jax
import numpy as np
import pytest

import neurosynth_jax as ns
from benchmarks.tpu import SYSTEMS, Step
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.training import loop
from tests.helpers import snr_db

pytestmark = [pytest.mark.extra, pytest.mark.device]


def both_devices():
    assert jax.default_backend() != "cpu", "JAX found no accelerator"
    return jax.devices()[0], jax.devices("cpu")[0]


@pytest.mark.parametrize("system", SYSTEMS)
def test_two_steps_give_the_cpu_s_metrics(system):
    def metrics(step, device):
        update, state = loop.parallelize(step.update, [device]), step.state
        for number in range(2):
            state, measured = update(loop.on_host(state), step.batch, 0, number)
        return {name: float(x) for name, x in measured.items()}

    for step in SYSTEMS[system]("test"):
        if isinstance(step, Step):
            there, here = (metrics(step, device) for device in both_devices())
            assert there == pytest.approx(here, rel=0.01, abs=1e-3), step.name


@pytest.mark.parametrize("name", shipped())
def test_a_shipped_instrument_sounds_as_on_the_cpu(name):
    def render(device):
        with jax.default_device(device):
            instrument = ns.load(name)
            return instrument.system, instrument.render(next(iter(instrument.presets.values()), {}))

    (system, there), (_, here) = map(render, both_devices())
    if system in ("sound_model", "icgan"):  # Sampling and phase retrieval magnify any rounding.
        assert np.std(there) == pytest.approx(np.std(here), rel=0.1)
    else:
        assert snr_db(here, there) > 50
