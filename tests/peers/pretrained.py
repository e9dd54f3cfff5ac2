"""The networks that we load others' weights into, as `transformers` runs them."""

import re
from typing import Any

import numpy as np
import torch
from serving import serve

_FROM_TIMM: list[tuple[str, Any]] = [
    ("^conv1", "embedder.embedder.convolution"),
    ("^bn1", "embedder.embedder.normalization"),
    (r"^layer(\d)", lambda found: f"encoder.stages.{int(found[1]) - 1}.layers"),
    (r"conv(\d)", lambda found: f"layer.{int(found[1]) - 1}.convolution"),
    (r"bn(\d)", lambda found: f"layer.{int(found[1]) - 1}.normalization"),
    ("downsample.0", "shortcut.convolution"),
    ("downsample.1", "shortcut.normalization"),
]


class Peer:
    def resnet(self, weights: str, images: str, out: str) -> None:
        from safetensors.torch import load_file
        from transformers import ResNetConfig, ResNetModel

        sizes = {"hidden_sizes": [64, 128, 256, 512], "depths": [2] * 4, "layer_type": "basic"}
        network, state = ResNetModel(ResNetConfig(**sizes)).eval(), {}
        for name, x in load_file(weights).items():
            for pattern, replacement in _FROM_TIMM:
                name = re.sub(pattern, replacement, name)
            state[name] = x
        network.load_state_dict({name: state[name] for name in network.state_dict()})
        with torch.no_grad():
            found = network(torch.from_numpy(np.load(images)).permute(0, 3, 1, 2))
        np.save(out, found.pooler_output.flatten(1).numpy())

    def hifigan(self, channels: int, folder: str, log_mel: str, out: str) -> None:
        """Draws weights, and saves them both as `transformers` and as AudioLDM does."""
        from transformers import SpeechT5HifiGan, SpeechT5HifiGanConfig

        config = SpeechT5HifiGanConfig(
            model_in_dim=64,
            upsample_initial_channel=channels,
            upsample_rates=[5, 4, 2, 2, 2],
            upsample_kernel_sizes=[16, 16, 8, 4, 4],
            normalize_before=False,
        )
        torch.manual_seed(0)
        network = SpeechT5HifiGan(config).eval()
        layers = [x for x in network.modules() if hasattr(x, "kernel_size")]
        with torch.no_grad():
            for layer in layers:
                layer.reset_parameters()
            np.save(out, network(torch.from_numpy(np.load(log_mel))).numpy())
        network.save_pretrained(f"{folder}/vocoder")
        for layer in layers:
            torch.nn.utils.weight_norm(layer).weight_v.data *= 3
        renamed = {k.replace("upsampler", "ups"): x for k, x in network.state_dict().items()}
        torch.save(renamed, f"{folder}/normalised.ckpt")


serve(Peer())
