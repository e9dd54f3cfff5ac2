"""Reading and writing what users bring: audio, folders, SoundFonts and tables."""
