"""What a Fréchet distance is taken over: a judge's features, or a user's ONNX network."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import onnxruntime
from scipy import ndimage

from neurosynth_jax.dsp.fourier import hann
from neurosynth_jax.errors import UserError
from neurosynth_jax.evaluation import judge
from neurosynth_jax.evaluation.tuning import untuned

_PATCH = (96, 64)  # VGGish's frames and bands.


class Embedder(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def sample_rate(self) -> int: ...

    def embed(self, sounds: Sequence[np.ndarray]) -> list[np.ndarray]:
        """[rows, width] for each sound."""


def vggish_patches(audio: np.ndarray) -> np.ndarray:
    """[patches, 96, 64] of 16 kHz audio: the input that Hershey et al. (2017) trained on."""
    window, hop = hann(400), 160
    audio = np.pad(audio, (0, max((_PATCH[0] - 1) * hop + len(window) - len(audio), 0)))
    frames = np.lib.stride_tricks.sliding_window_view(audio, len(window))[::hop]
    frames = frames[: len(frames) // _PATCH[0] * _PATCH[0]].reshape(-1, _PATCH[0], len(window))
    mels = np.log1p(np.fft.rfftfreq(512, 1 / 16_000) / 700)  # HTK's mel scale, up to a factor.
    centres, step = np.linspace(np.log1p(125 / 700), np.log1p(7500 / 700), 66, retstep=True)
    filters = np.maximum(1 - abs(mels[:, None] - centres[None, 1:-1]) / step, 0)
    return np.stack([np.log(abs(np.fft.rfft(x * window, 512)) @ filters + 0.01) for x in frames])


def _image(audio: np.ndarray, size: Sequence[Any]) -> np.ndarray:
    """[1, 3, height, width]: the mel spectrogram in grey from −1 to 1, with the bass below."""
    levels = judge.levels_db(audio).T[::-1]
    grey = np.maximum(levels - levels.max(), -80) / 40 + 1
    wanted = [side if isinstance(side, int) else 299 for side in size]
    grey = ndimage.zoom(grey, np.divide(wanted, grey.shape), order=1, mode="nearest")
    return np.tile(grey, (1, 3, 1, 1))


class OnnxEmbedder:
    """Embeds sounds as an ONNX network's first output. Its input's shape selects the features."""

    def __init__(self, path: Path, sample_rate: int) -> None:
        self.name = path.name
        try:
            self._session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
            (self._input,) = self._session.get_inputs()
        except Exception as error:  # onnxruntime's errors share no other base.
            raise UserError(f"cannot use {path} ({error}): give ONNX with one input") from None
        shape = self._input.shape
        self._takes_patches = tuple(shape[1:]) in (_PATCH, (1, *_PATCH), (*_PATCH, 1))
        if len(shape) > 2 and not self._takes_patches and (len(shape) != 4 or 3 not in shape[1::2]):
            raise UserError(
                f"{path} takes {shape}: give a network for waveforms, 96 × 64 patches or RGB images"
            )
        self.sample_rate = sample_rate if len(shape) <= 2 else judge.SAMPLE_RATE

    def _inputs(self, audio: np.ndarray) -> Sequence[np.ndarray]:
        shape = self._input.shape
        if self._takes_patches:
            return list(vggish_patches(audio).reshape(-1, 1, *shape[1:]))
        if len(shape) == 4 and shape[1] == 3:
            return [_image(audio, shape[2:])]
        if len(shape) == 4:
            return [_image(audio, shape[1:3]).transpose(0, 2, 3, 1)]
        length = shape[-1] if isinstance(shape[-1], int) else len(audio)
        whole = np.pad(audio, (0, -len(audio) % length))
        return list(whole.reshape(-1, *[1] * (len(shape) - 1), length))

    def _run(self, x: np.ndarray) -> np.ndarray:
        try:
            output = self._session.run(None, {self._input.name: x.astype(np.float32)})[0]
        except Exception as error:
            raise UserError(f"{self.name} fails on {x.shape} ({error}): use another") from None
        return output.reshape(1, -1) if output.ndim > 3 else output.reshape(-1, output.shape[-1])

    def embed(self, sounds: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.concatenate([self._run(x) for x in self._inputs(audio)]) for audio in sounds]


class _ImageNet(judge.Judge):
    @property
    def name(self) -> str:
        return "ResNet-18 as ImageNet left it"


def open_embedder(name: str, *, sample_rate: int) -> Embedder:
    """From "resnet18", a run folder, its judge's file, or an ONNX file that takes this rate."""
    path = Path(name).expanduser()
    path = path / judge.FILE_NAME if path.is_dir() else path
    if path.is_file():
        is_onnx = path.suffix.lower() == ".onnx"
        return OnnxEmbedder(path, sample_rate) if is_onnx else judge.Judge.load(path)
    if name == "resnet18":
        return _ImageNet(**vars(untuned(name, [""])))
    raise UserError(f"no embedder at {path}: give resnet18, a run with a judge, or an .onnx file")
