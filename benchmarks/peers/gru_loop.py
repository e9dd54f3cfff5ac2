"""The Sound Model Factory's recurrent model in PyTorch, sampled in a plain loop."""

import numpy as np
import torch
from serving import serve
from torch import nn


class Peer:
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


serve(Peer())
