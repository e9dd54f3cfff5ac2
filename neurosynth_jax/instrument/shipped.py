"""The instruments that come with the package, and which of them to suggest for what."""

from pathlib import Path

from neurosynth_jax.errors import UserError, listed

_FOLDER = Path(__file__).with_name("weights")
_SOLO = ("encode", "stream", "play", "follow", "tracker")
_NOTES = ("encode", "stream", "play", "follow", "draw", "note", "timbre", "presets")
_SOUNDS = ("encode", "stream", "repair", "presets", "stretch")
# What each can do, so that a refusal need not load them all. A test holds this to the truth.
FEATURES = {
    "violin_48k": _SOLO,
    "cello_48k": _SOLO,
    "flute_48k": _SOLO,
    "trumpet_48k": _SOLO,
    "saxophone_48k": _SOLO,
    "voice_48k": _SOLO,
    "notes_48k": _NOTES,
    "violin": (*_SOLO, "room"),
    "flute": (*_SOLO, "room"),
    "trumpet": (*_SOLO, "room"),
    "saxophone": (*_SOLO, "room"),
    "notes": _NOTES,
    "sounds": _SOUNDS,
    "sounds_48k": _SOUNDS,
    "percussion": ("encode", "stream", "follow", "descriptors"),
    "drums": ("encode", "stream", "follow", "descriptors", "live"),
    "footsteps": ("encode", "follow", "vocoder"),
    "winds": ("stream", "play"),
    "textures": ("stream",),
}
_LACKS = {
    "descriptors": "takes no descriptors",
    "draw": "has no random timbres",
    "encode": "cannot encode",
    "follow": "has no curves to follow",
    "inversion": "has no choice of inversion, as only a PCINR does",
    "live": "cannot encode block by block, though encode works",
    "note": "takes no pitch for a single note",
    "play": "has no pitch to play",
    "presets": "takes no sounds as presets",
    "repair": "gives back no whole recording to repair",
    "room": "has no room of its own, though a stock reverb works",
    "stream": "cannot stream, as it is not causal, though render works",
    "stretch": "cannot stretch or transpose its code",
    "timbre": "has only one timbre",
    "tracker": "has no choice of pitch tracker",
    "vocoder": "has no choice of vocoder",
}


def shipped() -> dict[str, Path]:
    """Each name's model file."""
    return {name: _FOLDER / f"{name}.safetensors" for name in FEATURES}


def unable(system: str, feature: str) -> UserError:
    """The error for an instrument that lacks a feature, which names those that have it."""
    able = listed((name for name, has in FEATURES.items() if feature in has), most=len(FEATURES))
    remedy = f"of the shipped instruments, try {able}" if able else "leave that out"
    return UserError(f"this {system} instrument {_LACKS[feature]}: {remedy}")
