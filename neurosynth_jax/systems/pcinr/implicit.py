"""The implicit networks, from a time to an amplitude: the paper's, and the two that it proposes."""

import math
from typing import NamedTuple

import flax.linen as nn
import jax

from neurosynth_jax.nn.siren import (
    Affine,
    Film,
    MappingNetwork,
    NormalizedAffine,
    film_sine,
    film_sines,
)
from neurosynth_jax.systems.pcinr.decoder import Decoder
from neurosynth_jax.systems.pcinr.settings import Settings

_OUTPUT_OMEGA = 30  # Sets the output layer's initial size, as in the authors' code.
_ANY_PHASE = (0.0, math.tau)
_ZERO = (0.0, 0.0)


class Layers(NamedTuple):
    sines: list[Affine]
    output: Affine


def _time(settings: Settings, positions: jax.Array) -> jax.Array:
    # Two units a second whatever the window, so that ω₀ keeps its meaning in Hz.
    return ((positions - settings.window / 2) * (2 / settings.sample_rate))[:, None]


def _film(s: Settings, latents: jax.Array, features: int) -> Film:
    return MappingNetwork(features, s.mapping_width, s.mapping_layers, name="mapping")(latents)


def _from_time(s: Settings, name: str) -> Affine:
    return NormalizedAffine(1, s.width, 1.0, _ANY_PHASE, name=name)()


def _hidden(s: Settings, name: str, bias_range: tuple[float, float]) -> Affine:
    bound = math.sqrt(6 / s.width) / s.hidden_omega
    return NormalizedAffine(s.width, s.width, bound, bias_range, name=name)()


def _output(s: Settings) -> Affine:
    # The authors start this bias at random. No sound has an offset, so ours starts at 0.
    bound = math.sqrt(6 / s.width) / _OUTPUT_OMEGA
    return NormalizedAffine(s.width, 1, bound, _ZERO, name="output")()


def _sine_stack(s: Settings) -> Layers:
    hidden = [_hidden(s, f"sine_{index}", _ANY_PHASE) for index in range(1, s.layers)]
    return Layers([_from_time(s, "sine_0"), *hidden], _output(s))


class Pcinr(Decoder):
    """Section 4.2: a stack of sine layers, all under one FiLM per sound."""

    @nn.compact
    def __call__(self, latents: jax.Array) -> tuple[Layers, Film]:
        return _sine_stack(self.settings), _film(self.settings, latents, self.settings.width)

    @nn.nowrap
    def synthesize(self, shared: Layers, own: Film, positions: jax.Array) -> jax.Array:
        s = self.settings
        x = film_sine(_time(s, positions), shared.sines[0], own, s.first_omega)
        return shared.output(film_sines(x, shared.sines[1:], own, s.hidden_omega))[:, 0]

    @nn.nowrap
    def flops(self, points: int) -> int:
        return 2 * (self.settings.layers - 1) * self.settings.width**2 * points


class _Branch(nn.Module):
    settings: Settings

    @nn.compact
    def __call__(self) -> Layers:
        return _sine_stack(self.settings)


class Parallel(Pcinr):
    """Section 7: the sum of several narrow PCINRs, each with its own part of the FiLM."""

    @nn.compact
    def __call__(self, latents: jax.Array) -> tuple[Layers, Film]:
        s = self.settings
        branches = nn.vmap(
            _Branch, variable_axes={"params": 0}, split_rngs={"params": True}, axis_size=s.branches
        )
        film = _film(s, latents, s.branches * s.width)
        split = jax.tree.map(lambda x: x.reshape(-1, s.branches, s.width), film)
        return branches(s, name="branches")(), split

    @nn.nowrap
    def synthesize(self, shared: Layers, own: Film, positions: jax.Array) -> jax.Array:
        branch = super().synthesize
        return jax.vmap(branch, in_axes=(0, 0, None))(shared, own, positions).sum(axis=0)

    @nn.nowrap
    def flops(self, points: int) -> int:
        return self.settings.branches * super().flops(points)


class Filters(NamedTuple):
    sines: list[Affine]
    mixers: list[Affine]
    output: Affine


class Mfn(Decoder):
    """Section 7: a Fourier multiplicative filter network (Fathony et al., 2021).

    z ← (Wz + b) · sin((ω₀ + γ)(wt + c) + β), so the output is a sum of sinusoids. FiLM acts on
    the filters. `hidden_omega` scales W as in a sine layer, which lets one learning rate suit both.
    """

    @nn.compact
    def __call__(self, latents: jax.Array) -> tuple[Filters, Film]:
        s = self.settings
        sines = [_from_time(s, f"filter_{index}") for index in range(s.layers)]
        mixers = [_hidden(s, f"mixer_{index}", _ZERO) for index in range(1, s.layers)]
        return Filters(sines, mixers, _output(s)), _film(s, latents, s.width)

    @nn.nowrap
    def synthesize(self, shared: Filters, own: Film, positions: jax.Array) -> jax.Array:
        time, omega = _time(self.settings, positions), self.settings.first_omega
        z = film_sine(time, shared.sines[0], own, omega)
        for mixer, sine in zip(shared.mixers, shared.sines[1:], strict=True):
            z = self.settings.hidden_omega * mixer(z) * film_sine(time, sine, own, omega)
        return shared.output(z)[:, 0]

    flops = Pcinr.flops
