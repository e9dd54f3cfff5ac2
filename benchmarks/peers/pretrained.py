"""The networks that we load others' weights into, as their own libraries run them."""

import numpy as np
import torch
from serving import serve


class Peer:
    def resnet(self, weights: str, images: str, out: str) -> None:
        import timm

        network = timm.create_model("resnet18", checkpoint_path=weights).eval()
        with torch.no_grad():
            maps = network.forward_features(torch.from_numpy(np.load(images)).permute(0, 3, 1, 2))
        np.save(out, maps.mean((2, 3)).numpy())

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
