"""The instruments that come with the package."""

from pathlib import Path

_FOLDER = Path(__file__).with_name("weights")
_NAMES = ("violin", "flute", "trumpet", "saxophone", "notes", "percussion", "footsteps", "winds")


def shipped() -> dict[str, Path]:
    """Each name's model file."""
    return {name: _FOLDER / f"{name}.safetensors" for name in _NAMES}
