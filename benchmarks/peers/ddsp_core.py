"""The harmonic synthesiser of the `ddsp` package, whose other modules no longer import."""

import importlib.util
import runpy
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from serving import serve


class Peer:
    def __init__(self) -> None:
        spec = importlib.util.find_spec("ddsp")
        assert spec and spec.origin
        self.core = runpy.run_path(str(Path(spec.origin).with_name("core.py")), run_name="core")

    def load(self, path: str, hop: int, sample_rate: int) -> None:
        """Saves the audio and gradient for the controls in `path` beside it."""
        f0_hz, amplitudes = (tf.constant(x) for x in np.load(path).values())

        def synthesize(amplitudes: Any) -> Any:
            return self.core["harmonic_synthesis"](
                frequencies=f0_hz[..., None],
                amplitudes=tf.ones_like(f0_hz)[..., None],
                harmonic_distribution=amplitudes,
                n_samples=f0_hz.shape[1] * hop,
                sample_rate=sample_rate,
            )

        def gradient(amplitudes: Any) -> Any:
            return tf.gradients(tf.reduce_sum(synthesize(amplitudes) ** 2), amplitudes)[0]

        self.amplitudes = amplitudes
        self.works = {
            (name, compiled): tf.function(work, jit_compile=compiled)
            for name, work in (("synth", synthesize), ("synth_gradient", gradient))
            for compiled in (False, True)
        }
        results = {name: self.works[name, False](amplitudes).numpy() for name, _ in self.works}
        np.savez(Path(path).with_name("theirs.npz"), **results)

    def run(self, name: str, compiled: bool) -> None:
        self.works[name, compiled](self.amplitudes).numpy()


if __name__ == "__main__":
    serve(Peer())
