"""Drives `piGAN` of inr-collection, the PCINR authors' package, with our weights."""

import warnings

import numpy as np
import torch
from adabelief_pytorch import AdaBelief
from INR_collection import piGAN
from serving import serve


class Peer:
    def load(self, path: str, double: bool = False, device: str = "cpu") -> int:
        """Takes weights, latents, times and targets. Returns the trainable parameter count."""
        dtype = torch.float64 if double else torch.float32
        arrays = {
            name: torch.tensor(array, dtype=dtype, device=device)
            for name, array in np.load(path).items()
        }
        self.latents = arrays.pop("latents")[:, None].requires_grad_()
        self.times, self.targets = arrays.pop("times")[..., None], arrays.pop("targets")
        self.model = piGAN(1, 1, first_omega_0=1760, hidden_omega_0=245).to(device, dtype)
        trainable = {n: p for n, p in self.model.named_parameters() if p.requires_grad}
        assert trainable.keys() == arrays.keys()
        self.model.load_state_dict(arrays, strict=False)
        self.compiled = torch.compile(self.model, dynamic=False)
        self.optimizer = AdaBelief(
            trainable.values(),
            lr=1e-5,
            eps=1e-16,
            rectify=False,
            weight_decouple=False,
            print_change_log=False,
        )
        return sum(parameter.numel() for parameter in trainable.values())

    def _forward(self, compiled: bool = False) -> tuple[torch.Tensor, torch.Tensor]:
        audio = (self.compiled if compiled else self.model)(self.times, self.latents)[..., 0]
        error = audio - self.targets
        return audio, (error.square().sum() + error.diff().square().sum()) / len(audio)

    def answers(self, path: str) -> None:
        """Saves the output, the loss and every gradient."""
        audio, loss = self._forward()
        named = {n: p for n, p in self.model.named_parameters() if p.requires_grad}
        *of_weights, of_latents = torch.autograd.grad(loss, [*named.values(), self.latents])
        found = dict(zip(named, of_weights, strict=True))
        found |= {"latents": of_latents[:, 0], "audio": audio, "loss": loss}
        np.savez(path, **{name: value.detach().numpy() for name, value in found.items()})

    def train(self, backward_passes: int, compiled: bool = False, bfloat16: bool = False) -> None:
        """The authors' step has two backward passes: for the latents, then for the weights."""
        # Autocast rounds time too, which would not learn. So it flatters the peer.
        with torch.autocast(self.times.device.type, torch.bfloat16, enabled=bfloat16):
            _, loss = self._forward(compiled)
        self.optimizer.zero_grad()
        self.latents.grad = None
        if backward_passes == 2:
            (of_latents,) = torch.autograd.grad(loss, self.latents, retain_graph=True)
        loss.backward()
        self.optimizer.step()
        with torch.no_grad():
            self.latents -= 0.3 * (of_latents if backward_passes == 2 else self.latents.grad)
        self.latents.sum().item()  # Waits for a GPU.

    def render(self, compiled: bool) -> None:
        with torch.inference_mode():
            model = self.compiled if compiled else self.model
            model((torch.arange(16_000) / 8000 - 1)[None, :, None], self.latents[:1])


if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    serve(Peer())
