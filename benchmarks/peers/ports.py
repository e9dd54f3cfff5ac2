"""Our own ports to PyTorch, and the package torch-yin. The first argument names the class."""

import sys
from typing import Any

import numpy as np
import torch
import torchyin
from serving import serve
from torch import Tensor, nn
from torch.nn import functional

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


class Parts:
    """PyTorch's STFT, our own port of the spectral loss to it, and the package torch-yin."""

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


class Gru:
    """The Sound Model Factory's recurrent model in PyTorch, sampled in a plain loop."""

    def load(self, path: str) -> None:
        given = {name: torch.from_numpy(x) for name, x in np.load(path).items()}
        self.noise, self.gru = given["noise"], nn.GRU(256, 256, 3)
        self.input, self.output = nn.Linear(3, 256), nn.Linear(256, 256)
        for name, layer in (("input", self.input), ("output", self.output)):
            layer.load_state_dict(
                {"weight": given[f"{name}/kernel"].T, "bias": given[f"{name}/bias"]}
            )
        state = {}
        for n in range(3):
            for theirs, ours in (("ih", f"gru{n}/input"), ("hh", f"gru{n}")):
                state[f"weight_{theirs}_l{n}"] = given[f"{ours}/kernel"].T
                state[f"bias_{theirs}_l{n}"] = given[f"{ours}/bias"]
        self.gru.load_state_dict(state)

    @torch.inference_mode()
    def sample(self) -> list[int]:
        hidden, inputs, codes = torch.zeros(3, 1, 256), torch.full((1, 1, 3), 0.5), []
        for chance in (self.noise + 1) / 2:
            x, hidden = self.gru(self.input(inputs).relu(), hidden)
            codes.append(int((self.output(x).flatten().softmax(0).cumsum(0) < chance).sum()))
            inputs[0, 0, 0] = codes[-1] / 256
        return codes


class Generator(nn.Module):
    def __init__(self, classes: int) -> None:
        super().__init__()
        self.convs = nn.ModuleList(
            nn.Conv2d(a, b, 3, padding=1) for a, b in ((1, 16), (16, 32), (32, 64))
        )
        self.mean, self.log_variance = nn.Linear(25_600, classes), nn.Linear(25_600, classes)
        self.gamma, self.beta = nn.Linear(classes, 100), nn.Linear(classes, 100)
        self.input, self.output = nn.Linear(101, 512), nn.Linear(512, 64)
        self.gru = nn.GRU(512, 512, 3, batch_first=True)

    def forward(self, batch: dict[str, torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
        x = batch["image"][:, None]
        for conv in self.convs:
            x = functional.max_pool2d(conv(x), 2).relu()
        x = x.permute(0, 2, 3, 1).flatten(1)
        mean, log_variance = self.mean(x), self.log_variance(x)
        terms = (mean - batch["label"]) ** 2 + log_variance.exp() - 1 - log_variance
        blend = mean + (log_variance / 2).exp() * batch["normal"]
        z = self.gamma(blend)[:, None] * batch["z"] + self.beta(blend)[:, None]
        x = self.input(torch.cat([z, batch["envelope"]], 2))
        return self.output(self.gru(x)[0]), terms.sum(1).mean() / 2


class Critic(nn.Module):
    def __init__(self, classes: int) -> None:
        super().__init__()
        self.embedding = nn.Linear(classes, 10 * classes, bias=False)
        self.label, self.score = nn.Linear(10 * classes, 25_600), nn.Linear(25_600, 1)
        widths = ((2, 32), (32, 64), (64, 128), (128, 256))
        self.convs = nn.ModuleList(nn.Conv2d(a, b, (5, 3), 2, (2, 1)) for a, b in widths)

    def forward(self, images: torch.Tensor, label: torch.Tensor) -> torch.Tensor:
        x = torch.stack([images, self.label(self.embedding(label)).view_as(images)], 1)
        for conv in self.convs:
            x = functional.leaky_relu(conv(x), 0.2)
        return self.score(x.permute(0, 2, 3, 1).flatten(1))[:, 0]


def _state(given: dict[str, torch.Tensor], *networks: str) -> dict[str, torch.Tensor]:
    """Our weights under PyTorch's names."""
    state = {}
    for path, x in given.items():
        network, _, rest = path.partition("/")
        if network not in networks:
            continue
        layer, *inner, kind = rest.split("/")
        kind, x = (
            ("bias", x)
            if x.ndim == 1
            else ("weight", x.permute(3, 2, 0, 1) if x.ndim == 4 else x.T)
        )
        if layer.startswith("gru"):
            state[f"gru.{kind}_{'ih' if inner else 'hh'}_l{layer[-1]}"] = x
        else:
            state[f"{layer.replace('conv', 'convs.')}.{kind}"] = x
    return state


class Icgan:
    """ICGAN's layers and step in PyTorch, written from the paper as ours are."""

    def load(self, path: str) -> None:
        self.batch = {name: torch.from_numpy(x) for name, x in np.load(path).items()}
        classes = self.batch["label"].shape[1]
        self.generator, self.critic = Generator(classes), Critic(classes)
        self.generator.load_state_dict(_state(self.batch, "encoder", "generator"))
        self.critic.load_state_dict(_state(self.batch, "critic"))
        networks = self.generator, self.critic
        self.networks = {False: networks, True: tuple(map(torch.compile, networks))}
        self.rules = [
            torch.optim.Adam(x.parameters(), 1e-4, (0.5, 0.999), fused=True) for x in networks
        ]

    def train(self, compiled: bool = False) -> dict[str, float]:
        """With one pass through the generator, and no gradient that goes unused."""
        real, label = self.batch["image"], self.batch["label"]
        generator, critic = self.networks[compiled]
        fake, divergence = generator(self.batch)
        still = fake.detach()
        between = (still + self.batch["share"][:, None, None] * (real - still)).requires_grad_()
        # Never compiled, since PyTorch has no second derivative of compiled code.
        (slopes,) = torch.autograd.grad(
            self.critic(between, label).sum(), between, create_graph=True
        )
        penalty = ((slopes.flatten(1).norm(dim=1) - 1) ** 2).mean()
        distance = (critic(real, label) - critic(still, label)).mean()
        self._descend(1, 10 * penalty - distance)
        self._descend(0, 64 * divergence - critic(fake, label).mean())
        return {
            "distance": distance.item(),
            "penalty": penalty.item(),
            "divergence": divergence.item(),
        }

    def _descend(self, which: int, loss: torch.Tensor) -> None:
        rule = self.rules[which]
        rule.zero_grad()
        loss.backward(inputs=rule.param_groups[0]["params"])
        rule.step()


_RATIOS, _SIZES = (4, 4, 4, 2), (2048, 1024, 512, 256, 128)


def _leaky(x: Tensor) -> Tensor:
    return functional.leaky_relu(x, 0.2)


def _magnitudes(audio: Tensor, size: int) -> Tensor:
    window = torch.hann_window(size)
    spectra = torch.stft(
        audio, size, window=window, pad_mode="constant", normalized=True, return_complex=True
    )
    return spectra.abs() + 1e-7


def _distance_of_rave_layers(estimate: Tensor, target: Tensor) -> Tensor:
    pairs = ((_magnitudes(estimate, size), _magnitudes(target, size)) for size in _SIZES)
    terms = [(a - b).norm() / b.norm() + (a.log() - b.log()).abs().mean() for a, b in pairs]
    return torch.stack(terms).sum()


class Rave:
    """Our Fader-RAVE at the paper's size, layer for layer in PyTorch, with our weights."""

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
        distance = _distance_of_rave_layers(audio, target) + (ours - theirs).square().mean()
        distance = distance + _distance_of_rave_layers(
            bands.flatten(0, 1), self._analyze(target).flatten(0, 1)
        )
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
    serve(globals()[sys.argv[1]]())
