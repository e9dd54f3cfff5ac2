"""Our Fader-RAVE at the paper's size, layer for layer in PyTorch, with our weights."""

import numpy as np
import torch
from serving import serve
from torch import Tensor
from torch.nn import functional

_RATIOS, _SIZES = (4, 4, 4, 2), (2048, 1024, 512, 256, 128)


def _leaky(x: Tensor) -> Tensor:
    return functional.leaky_relu(x, 0.2)


def _magnitudes(audio: Tensor, size: int) -> Tensor:
    window = torch.hann_window(size)
    spectra = torch.stft(
        audio, size, window=window, pad_mode="constant", normalized=True, return_complex=True
    )
    return spectra.abs() + 1e-7


def _distance(estimate: Tensor, target: Tensor) -> Tensor:
    pairs = ((_magnitudes(estimate, size), _magnitudes(target, size)) for size in _SIZES)
    terms = [(a - b).norm() / b.norm() + (a.log() - b.log()).abs().mean() for a, b in pairs]
    return torch.stack(terms).sum()


class Peer:
    def load(self, path: str) -> None:
        """Takes weights by their paths, and a batch with its descriptors ready made."""
        self.given = {name: torch.tensor(array) for name, array in np.load(path).items()}
        self.margin = int(self.given["margin"])
        for name, tensor in self.given.items():
            if name.endswith(("kernel", "gain")):
                order = (1, 2, 0) if "/up_" in name else (2, 1, 0)
                tensor = tensor.reshape(1, 1, -1) if name.endswith("gain") else tensor
                self.given[name] = tensor.permute(order).contiguous()
        learned = [
            name for name in self.given if "/" in name and not name.endswith(("mean", "var"))
        ]
        ours, rival = (
            [self.given[n].requires_grad_() for n in learned if n.startswith("fader") == of_fader]
            for of_fader in (False, True)
        )
        self.autoencoder = torch.optim.Adam(ours, 1e-4, (0.5, 0.9), fused=True)
        self.fader = torch.optim.Adam(rival, 1e-4, weight_decay=1e-4, fused=True)
        self.folded: dict[str, Tensor] = {}
        decoder = [n.removesuffix("/gain") for n in learned if n.endswith("gain")]
        self.folded = {name: self._kernel(name).detach() for name in decoder}
        plain = self._encode, self._decode
        self.networks = {False: plain, True: tuple(torch.compile(x, dynamic=False) for x in plain)}

    def _kernel(self, name: str) -> Tensor:
        kernel, gain = self.given[f"{name}/kernel"], self.given.get(f"{name}/gain")
        if name in self.folded and not torch.is_grad_enabled():
            return self.folded[name]
        return kernel if gain is None else torch._weight_norm(kernel, gain, int("/up_" in name))

    def _conv(self, name: str, x: Tensor, stride: int = 1, dilation: int = 1) -> Tensor:
        kernel, bias = self._kernel(name), self.given.get(f"{name}/bias")
        padding, groups = kernel.shape[2] // 2 * dilation, x.shape[1] // kernel.shape[1]
        return functional.conv1d(x, kernel, bias, stride, padding, dilation, groups)

    def _normalized(self, name: str, x: Tensor, learning: bool) -> Tensor:
        mean, var, scale, bias = (
            self.given[f"{name}/{n}"] for n in ("mean", "var", "scale", "bias")
        )
        return _leaky(functional.batch_norm(x, mean, var, scale, bias, learning))

    def _bank(self, x: Tensor, name: str) -> Tensor:
        return functional.conv1d(x, self.given[f"{name} kernel"], padding="same")

    def _unmirror(self, bands: Tensor) -> Tensor:
        signs = torch.ones(bands.shape[1:])
        signs[1::2, ::2] = -1
        return bands * signs

    def _analyze(self, audio: Tensor) -> Tensor:
        return self._unmirror(self._bank(audio.view(len(audio), -1, 8).mT, "analysis"))

    def _encode(self, learning: bool) -> tuple[Tensor, Tensor, Tensor]:
        x, margin = (
            self._conv("encoder/Conv_0", self._analyze(self.given["audio"])),
            self.margin,
        )
        for layer, ratio in enumerate(_RATIOS):
            x = self._normalized(f"encoder/BatchNorm_{layer}", x, learning)
            x = self._conv(f"encoder/Conv_{layer + 1}", x, ratio)
        mean, scale = self._conv("encoder/Conv_5", _leaky(x))[..., margin:-margin].chunk(2, 1)
        deviation = functional.softplus(scale) + 1e-4
        return mean, deviation, mean + deviation * self.given["normal"][:, int(not learning)].mT

    def _decode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x = self._conv("decoder/input", x)
        for stage, ratio in enumerate(_RATIOS):
            kernel = self._kernel(f"decoder/up_{stage}")
            x = functional.conv_transpose1d(_leaky(x), kernel, None, ratio, ratio // 2)
            for dilation in (1, 3, 9):
                name = f"decoder/unit_{stage}_{dilation}"
                y = self._conv(f"{name}_a", _leaky(x), dilation=dilation)
                x = x + self._conv(f"{name}_b", _leaky(y))
        level = 2 * self._conv("decoder/loudness", x).sigmoid() ** 2.3 + 1e-7
        bands = self._conv("decoder/wave", x).tanh() * level
        return bands, self._bank(self._unmirror(bands), "synthesis").mT.flatten(1)

    def _cross_entropy(self, x: Tensor, learning: bool) -> Tensor:
        for layer in range(3):
            x = self._conv(f"fader/Conv_{layer}", x)
            x = self._normalized(f"fader/BatchNorm_{layer}", x, learning)
        losses = []
        for head, labels in enumerate(self.given["labels"].long().unbind(2)):
            y = self._conv(f"fader/Conv_{4 + 2 * head}", x)
            y = self._normalized(f"fader/BatchNorm_{3 + head}", y, learning)
            losses.append(
                functional.cross_entropy(self._conv(f"fader/Conv_{3 + 2 * head}", y), labels)
            )
        return torch.stack(losses).mean()

    def decode(self, path: str = "", compiled: bool = False) -> None:
        with torch.inference_mode():
            audio = self.networks[compiled][1](self.given["inputs"].mT)[1]
        if path:
            np.save(path, audio.numpy())

    def train(self, compiled: bool = False) -> dict[str, float]:
        """A step of the first stage, with both warm-ups over."""
        encode, decode = self.networks[compiled]
        mean, deviation, latent = encode(learning=True)
        bands, audio = decode(torch.cat([latent, self.given["knobs"].mT], 1))
        target = self.given["target"]
        ours, theirs = (_magnitudes(x, 2048).log().mean(1) for x in (audio, target))
        distance = _distance(audio, target) + (ours - theirs).square().mean()
        distance = distance + _distance(bands.flatten(0, 1), self._analyze(target).flatten(0, 1))
        divergence = (mean**2 + deviation**2 - 2 * deviation.log() - 1).sum(1).mean()
        self.autoencoder.zero_grad()
        (distance + 0.1 * divergence - 0.5 * self._cross_entropy(latent, False)).backward()
        self.autoencoder.step()
        with torch.no_grad():
            fresh = encode(learning=False)[2]
        self.fader.zero_grad()
        (fader := self._cross_entropy(fresh, True)).backward()
        self.fader.step()
        return {"distance": distance.item(), "divergence": divergence.item(), "fader": fader.item()}


if __name__ == "__main__":
    serve(Peer())
