"""Keeping a built site, so that serving it again needs no export."""

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.io.cache import remembered

_PACKAGE = Path(__file__).parents[1]


def remembered_site(
    models: Mapping[str, Path], build: Callable[[], dict[str, bytes]]
) -> dict[str, bytes]:
    """`build()`, once for these shipped models and this code.

    Other models are built each time, since their classes may lie outside this package.
    """
    if not {path.resolve() for path in models.values()} <= {
        x.resolve() for x in shipped().values()
    }:
        return build()
    sources = [*_PACKAGE.rglob("*.py"), *(_PACKAGE / "web/static").glob("*.*")]
    digest = hashlib.sha256(repr(list(models)).encode())
    for path in (*models.values(), *sorted(sources)):
        digest.update(path.read_bytes())

    def as_arrays() -> dict[str, np.ndarray]:
        return {name: np.frombuffer(content, np.uint8) for name, content in build().items()}

    return {k: x.tobytes() for k, x in remembered("sites", digest.hexdigest(), as_arrays).items()}
