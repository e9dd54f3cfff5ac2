"""The decoder that some settings name."""

from neurosynth_jax.systems.pcinr.convolutional import Tcnn
from neurosynth_jax.systems.pcinr.decoder import Decoder
from neurosynth_jax.systems.pcinr.implicit import Mfn, Parallel, Pcinr
from neurosynth_jax.systems.pcinr.settings import Settings

_DECODERS = {"pcinr": Pcinr, "parallel": Parallel, "mfn": Mfn, "tcnn": Tcnn}


def build_decoder(settings: Settings) -> Decoder:
    return _DECODERS[settings.architecture](settings)
