"""The pitch track and the melody of a recording of any length."""
