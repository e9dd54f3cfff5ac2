"""`neurosynth live`."""

import contextlib
import signal
import sys

from neurosynth_jax.cli.options import SoundOptions
from neurosynth_jax.errors import UserError, check_range, printable, warn
from neurosynth_jax.live import devices
from neurosynth_jax.progress import say


@devices.quiet_drivers()
def live(
    options: SoundOptions,
    *,
    list_devices: bool,
    device: str | None,
    midi: str | None,
    microphone: str | None,
    cc: list[str],
    block: int,
    like: str | None,
    legato: bool,
    plain: bool,
    mpe: bool,
) -> None:
    if list_devices:
        print(*map(printable, devices.describe_devices()), sep="\n")
        return
    if not options.model:
        raise UserError("no model was named: try neurosynth live violin_48k")
    check_range("--block", block, 16, 4096)
    # Only now, so that --list needs no JAX.
    from neurosynth_jax.cli import reading
    from neurosynth_jax.io.controllers import WHOLE_ZONE
    from neurosynth_jax.live.keys import Knob
    from neurosynth_jax.live.microphone import Microphone
    from neurosynth_jax.live.player import Player
    from neurosynth_jax.live.session import Session

    instrument, edits = reading.open_model(options)
    instrument.stream()  # It says so if it cannot.
    knobs = dict(Knob.parse(text, edits) for text in cc)
    if len(knobs) < len(cc):
        raise UserError("--cc names one controller twice: keep one")
    wanted_rate = options.sample_rate or instrument.sample_rate
    card = devices.find_card(
        device, microphone, wanted_rate=wanted_rate, insist=bool(options.sample_rate)
    )
    timbre, edits = reading.timbre_to_play(edits, like, options)
    seed, rate = options.seed or 0, card.sample_rate
    ears = None if microphone is None else Microphone(edits, sample_rate=rate, seed=seed)
    player = Player(
        edits, sample_rate=rate, like=timbre, knobs=knobs, seed=seed, legato=legato, plain=plain
    )
    for message in WHOLE_ZONE * mpe:
        player.take(message)
    session = Session(card, player, ears)

    with contextlib.ExitStack() as stack:
        try:
            port = stack.enter_context(
                contextlib.closing(devices.Port(midi, jack_first=card.is_jack))
            )
        except UserError as error:
            if midi or cc or not ears:
                raise
            warn(f"only the microphone will play, as {error}")
            port = None

        def announce() -> None:
            sources = [f"the MIDI port {port.name}"] if port else []
            sources += ["the microphone (wear headphones)"] if ears else []
            say(f"Playing {' and '.join(sources)} on {card.name} at {rate} Hz (Ctrl-C stops)")
            sys.stdout.flush()

        stack.callback(
            signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler)
        )
        with contextlib.suppress(KeyboardInterrupt):
            session.run(port, block=block, on_start=announce)
    say(session.report())
