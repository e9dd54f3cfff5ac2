"""The framed PCINR: a sine network whose latents are local in time, so it inverts any sound."""
