"""PyTorch's STFT, our own port of the spectral loss to it, and the package torch-yin."""

from typing import Any

import numpy as np
import torch
import torchyin
from serving import serve
from torch import Tensor

_WINDOWS = {size: torch.hann_window(size) for size in (2048, 1024, 512, 256, 128, 64)}


def _stft(audio: Tensor, size: int = 1024) -> Tensor:
    window = _WINDOWS[size]
    return torch.stft(audio, size, window=window, pad_mode="constant", return_complex=True)


def _distance(ours: Tensor, theirs: Tensor) -> Tensor:
    """Of real and imaginary parts, since the compiler has no code for complex numbers."""
    a, b = ((x[..., 0] ** 2 + x[..., 1] ** 2).clamp_min(1e-10).sqrt() for x in (ours, theirs))
    return (a - b).abs().mean() + (a / b).log().abs().mean()


def _yin(audio: Tensor) -> Tensor:
    return torchyin.estimate(audio, 16_000, pitch_min=25, pitch_max=4000, frame_stride=0.016)


class Peer:
    def load(self, path: str) -> None:
        self.estimate, self.target = torch.from_numpy(np.load(path))
        self.distances: Any = {False: _distance, True: torch.compile(_distance, dynamic=False)}
        self.yins: Any = {False: _yin, True: torch.compile(_yin, dynamic=False)}

    def run(self, name: str, compiled: bool = False, path: str = "") -> None:
        if name == "spectral_loss":
            estimate = self.estimate.clone().requires_grad_()
            pairs = (
                [torch.view_as_real(_stft(x, size).mT) for x in (estimate, self.target)]
                for size in _WINDOWS
            )
            found = torch.stack([self.distances[compiled](*pair) for pair in pairs]).sum()
            found.backward()
        else:
            with torch.inference_mode():
                found = (
                    _stft(self.estimate).mT
                    if name == "stft"
                    else self.yins[compiled](self.estimate)
                )
        if path:
            np.save(path, found.detach().numpy())


serve(Peer())
