"""AudioCommons' `timbral_models`."""

import numpy as np
import timbral_models
from serving import serve


class Peer:
    def rate(self, path: str, prepared: str) -> dict[str, float]:
        """Also saves the audio as the package hears it: at −24 LUFS."""
        audio, sample_rate = timbral_models.timbral_util.file_read(path, 0)
        np.savez(prepared, audio=audio, sample_rate=sample_rate)
        return {
            "sharpness": float(timbral_models.timbral_sharpness(path)),
            "boominess": float(timbral_models.timbral_booming(path)),
        }


if __name__ == "__main__":
    serve(Peer())
