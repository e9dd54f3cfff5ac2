"""`cdpam`, mended just enough to run; `pysepm-evo`'s measures; and `torchcrepe`'s network."""

import functools
import runpy
import sys
from unittest import mock

import numpy as np
import torch
from serving import serve


def distances(path: str) -> list[float]:
    import cdpam

    torch.load = functools.partial(
        torch.load, weights_only=False
    )  # Its file is in a legacy format.
    model = cdpam.CDPAM(dev="cpu")
    with torch.no_grad():
        return [
            float(model.forward(*np.round(32768 * pair[:, None])))
            for pair in np.load(path).values()
        ]


def speech(path: str) -> list[dict[str, float]]:
    import pesq
    import scipy.signal

    # It imports these two for other measures, and installs neither.
    scipy.signal.kaiser = scipy.signal.windows.kaiser
    sys.modules["srmrpy"] = mock.MagicMock()
    from pysepm_evo import qualityMeasures as measures

    return [
        {
            "pesq": pesq.pesq(16_000, *pair, "wb"),
            "llr": measures.llr(*pair, 16_000, used_for_composite=True),
            "wss": measures.wss(*pair, 16_000),
            "segmental": measures.SNRseg(*pair, 16_000),
        }
        for pair in np.load(path).values()
    ]


def crepe(package: str, path: str) -> list[list[float]]:
    sys.modules["torchcrepe"] = mock.Mock(PITCH_BINS=360)  # Its own imports need torchaudio.
    network = runpy.run_path(f"{package}/model.py")["Crepe"]("tiny").eval()
    network.load_state_dict(torch.load(f"{package}/assets/tiny.pth", map_location="cpu"))
    windows = torch.tensor(np.load(path))
    return network(
        (windows - windows.mean(1, keepdim=True)) / windows.std(1, keepdim=True)
    ).tolist()


if __name__ == "__main__":
    serve(sys.modules[__name__])
