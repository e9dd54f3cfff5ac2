"""The `cdpam` package, mended just enough to run, and the composite measures of `pysepm-evo`."""

import contextlib
import functools
import json
import sys
from unittest import mock

import numpy as np
import torch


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


if __name__ == "__main__":
    for line in sys.stdin:
        method, arguments = json.loads(line)
        with contextlib.redirect_stdout(sys.stderr):
            answer = globals()[method](**arguments)
        print(json.dumps(answer), flush=True)
