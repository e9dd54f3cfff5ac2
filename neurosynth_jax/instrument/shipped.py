"""The instruments that come with the package."""

from pathlib import Path

_FOLDER = Path(__file__).with_name("weights")


def shipped() -> dict[str, Path]:
    """Each name's model file."""
    return {path.stem: path for path in sorted(_FOLDER.glob("*.safetensors"))}
