"""One file in or out: audio, MIDI, tables, downloads, the cache and the limits."""
