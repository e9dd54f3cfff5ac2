"""Playing an instrument from a MIDI port or a microphone, to a sound card."""
