"""Many sounds: folders, NSynth, SoundFonts, the built-in sounds, choosing and batching."""
