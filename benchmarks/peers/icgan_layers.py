"""ICGAN's layers and step in PyTorch, written from the paper as ours are."""

import numpy as np
import torch
from serving import serve
from torch import nn
from torch.nn import functional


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


class Peer:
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


serve(Peer())
