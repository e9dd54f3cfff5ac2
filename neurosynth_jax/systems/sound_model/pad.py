"""From four corners to the smoothed mesh and its sounds."""

import dataclasses
import time
from pathlib import Path

import jax
import numpy as np

from neurosynth_jax.dsp.pitch import midi_to_hz
from neurosynth_jax.errors import UserError
from neurosynth_jax.files import replacing
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems.sound_model import gabor, gru, mesh
from neurosynth_jax.systems.sound_model.generator import TrainedGenerator
from neurosynth_jax.systems.sound_model.mesh import Smoothing
from neurosynth_jax.systems.sound_model.settings import Settings

MESH_FILE = "mesh.npz"
_SAVE_SECONDS = 20
_SKIRT_BINS = 3.8  # This far from a harmonic, the window's spectrum has fallen by 100 dB.


@dataclasses.dataclass(frozen=True, eq=False)
class Pad:
    generator: TrainedGenerator
    corners: np.ndarray  # [4, latent_size]
    plan: Smoothing

    @property
    def pitched(self) -> bool:
        return bool(self.generator.shape.pitches)

    @property
    def x(self) -> np.ndarray:
        return np.linspace(0, 1, self.plan.size)

    @property
    def y(self) -> np.ndarray:
        pitches = np.array(self.generator.shape.pitches)
        return (pitches - pitches[0]) / np.ptp(pitches) if self.pitched else self.x

    @property
    def even_mesh(self) -> np.ndarray:
        return mesh.bilinear(self.x, self.y)

    def latents(self, nodes: np.ndarray) -> np.ndarray:
        return nodes @ self.corners

    def generate(self, nodes: np.ndarray) -> np.ndarray:
        """`TrainedGenerator.generate` for each of a mesh's [rows, columns]."""
        rows, columns = nodes.shape[:2]
        pitches = np.repeat(np.array(self.generator.shape.pitches or [None] * rows), columns)
        generated = self.generator.generate(nodes.reshape(-1, 4) @ self.corners, list(pitches))
        return generated.reshape(rows, columns, *generated.shape[1:])

    def images(self, nodes: np.ndarray) -> np.ndarray:
        return self.generate(nodes)[..., 0].reshape(*nodes.shape[:2], -1)

    def smooth(self, folder: Path) -> np.ndarray:
        """The smoothed mesh, resuming from any progress saved in `folder`."""
        path, nodes, done = folder / MESH_FILE, self.even_mesh, 0
        if path.exists():
            try:
                with np.load(path) as kept:
                    nodes, done = kept["nodes"].reshape(nodes.shape), int(kept["iterations"])
            except Exception as error:  # A damaged archive fails in many ways.
                raise UserError(f"cannot read {path} ({error}): delete it") from None
        total, save_at = self.plan.iterations, time.monotonic() + _SAVE_SECONDS
        for at in progress_bar(range(done, total), initial=done, total=total, desc="Smoothing"):
            images = self.images(nodes)
            nodes = mesh.relax(nodes, images, self.corners, self.plan, pitched=self.pitched)
            if at + 1 == total or time.monotonic() > save_at:
                with replacing(path) as draft, draft.open("wb") as file:
                    np.savez(file, nodes=nodes, iterations=at + 1, corners=self.corners)
                save_at = time.monotonic() + _SAVE_SECONDS
        return nodes

    def sounds(
        self, nodes: np.ndarray, settings: Settings, *, aligned: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """[rows, columns, samples] for the GRU to learn, and their harmonics' amplitudes.

        With an oscillator, a `mixture` head gets the breath alone, and another the tone alone.
        Without one, `aligned` gives the tone that an oscillator would.
        """
        samples, generated = round(self.plan.seconds * settings.sample_rate), self.generate(nodes)
        if aligned:
            count = int(settings.sample_rate / 2 / midi_to_hz(settings.pitches[0]))
            settings = dataclasses.replace(settings, harmonics=min(max(count, 1), 256))
        if settings.harmonics:
            rows = zip(generated, self.generator.shape.pitches, strict=True)
            parts = [_with_oscillator(settings, row, pitch, samples) for row, pitch in rows]
            return np.stack([x for x, _ in parts]), np.stack([x for _, x in parts])
        pairs = list(
            zip(np.concatenate(generated), np.concatenate(self.latents(nodes)), strict=True)
        )
        each = progress_bar(pairs, desc="Rendering the mesh", unit="sound")
        made = [
            self.generator.sound(*pair, samples=samples, rms=gru.RMS, seed=seed)
            for seed, pair in enumerate(each)
        ]
        return np.reshape(made, (*nodes.shape[:2], samples)), np.zeros((*nodes.shape[:2], 0))


def oscillator(settings: Settings, pitch: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, ...]:
    """A steady pitch's phase in turns at the samples `places`, and its turns per sample."""
    speed = midi_to_hz(pitch) / settings.sample_rate + 0 * places
    return (places * speed % 1).astype(np.float32), speed.astype(np.float32)


def _with_oscillator(
    settings: Settings, generated: np.ndarray, pitch: int, samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """A row of `Pad.sounds`. Its tone is a sum of the oscillator's harmonics, as PGHI's drift."""
    turns, speed = oscillator(settings, np.array(float(pitch)), np.arange(samples))
    waves = np.asarray(jax.jit(gru.harmonics_of, static_argnums=0)(settings, turns, speed))
    centres = np.arange(1, settings.harmonics + 1) * speed[0] * gabor.SIZE
    away = np.abs(np.arange(gabor.BINS)[:, None] - centres[None])
    powers = np.mean(10 ** (generated[..., 0] / 5), axis=2)
    amplitudes = np.sqrt(powers @ (away <= min(3, max(centres[0] / 2, 0.5))))
    audio = amplitudes @ waves.T
    gains = gru.RMS / (audio.std(axis=1, keepdims=True) + 1e-20)
    if settings.head == "mixture":
        between = away.min(axis=1) >= min(_SKIRT_BINS, away.min(axis=1).max())
        audio = _breath(powers, between, samples, np.random.default_rng(pitch))
    return (audio * gains).astype(np.float32), amplitudes * gains


def _breath(
    powers: np.ndarray, between: np.ndarray, samples: int, rng: np.random.Generator
) -> np.ndarray:
    """Noise [sounds, samples] with the `powers` of the bins `between` the harmonics.

    Its scale is that of sines whose amplitudes are the roots of the powers around them.
    """
    bins, known = np.fft.rfftfreq(samples) * gabor.SIZE, np.flatnonzero(between)
    density = np.exp([np.interp(bins, known, np.log(row[known])) for row in powers])
    white = np.fft.rfft(rng.standard_normal((len(powers), samples)))
    # An image holds means of logarithms, which lie e^γ under the mean power of noise.
    return np.fft.irfft(white * np.sqrt(density * np.exp(np.euler_gamma) * gabor.SIZE / 4), samples)
