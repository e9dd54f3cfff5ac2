"""Live playing: the player with a clock of the test's own, and the command on a JACK server."""

import contextlib
import importlib
import re
import subprocess
import time
from unittest import mock

import librosa
import numpy as np
import pytest
import soxr
from hypothesis import given
from hypothesis import strategies as st

import neurosynth_jax as ns
from benchmarks import live as jack_rig
from neurosynth_jax.dsp.resampling import SincStream
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.live import devices
from neurosynth_jax.live.keys import Keys, Knob
from neurosynth_jax.live.microphone import Microphone
from neurosynth_jax.live.player import MOST_VOICES, Player
from neurosynth_jax.live.session import soft_limit
from tests.helpers import hit, hum, note_off, note_on, snr_db, strongest_hz, tone, write_midi
from tests.toy_pad import PAD

RATE, BLOCK = 48_000, 256
pytestmark = pytest.mark.xdist_group("solo_48k")


def unedited(name):
    return Edits(ns.load(name) if isinstance(name, str) else name, {}, {}, {})


def perform(player, seconds, *messages):
    """Each message is its time and its bytes. Between blocks there is time for all work."""
    waiting, blocks = sorted(messages, key=lambda x: x[0]), []
    for start in range(0, round(seconds * RATE), BLOCK):
        while waiting and waiting[0][0] * RATE <= start:
            player.take(waiting.pop(0)[1:])
        while player.work():
            pass
        blocks.append(player.mix(BLOCK))
    return np.concatenate(blocks)


def pitch_at(audio, seconds):
    part = audio[round(seconds * RATE) :][: RATE // 8]
    return librosa.hz_to_midi(np.median(librosa.yin(part, fmin=150, fmax=1500, sr=RATE)))


def level_at(audio, seconds):
    return 20 * np.log10(audio[round(seconds * RATE) :][: RATE // 8].std() + 1e-12)


@pytest.fixture(scope="module")
def flute():
    return unedited("flute_48k")


@given(
    st.sampled_from([16_000, 44_100, 48_000, 96_000]), st.lists(st.integers(0, 4000), max_size=6)
)
def test_the_live_resampler_agrees_with_soxr_however_the_blocks_fall(rate, cuts):
    sound, stream = tone(1234, seconds=0.25, rate=rate), SincStream(from_rate=rate, to_rate=RATE)
    ours = np.concatenate([stream.process(block) for block in np.split(sound, sorted(cuts))])
    assert RATE // 4 - 64 < len(ours) <= RATE // 4
    assert snr_db(soxr.resample(sound, rate, RATE)[500:11_000], ours[500:11_000]) > 60


@pytest.mark.parametrize(
    "name", ["flute_48k", *(pytest.param(x, marks=pytest.mark.extra) for x in ("violin", "notes"))]
)
def test_a_chord_and_its_release_sound_as_play_makes_them(name, tmp_path):
    edits, keys = unedited(name), (64, 69, 73)
    player = Player(edits, sample_rate=RATE)
    live = perform(player, 1.8, *[(at, 0x90, k, v) for k in keys for at, v in ((0, 70), (0.5, 0))])
    tune = write_midi(
        tmp_path, [note_on(0, k, 70) for k in keys] + [note_off(1.04, k) for k in keys]
    )
    wanted = soxr.resample(ns.play(edits.instrument, tune), edits.instrument.sample_rate, RATE)
    assert snr_db(wanted[: RATE // 2], live[: RATE // 2]) > 35
    assert snr_db(wanted, live[: len(wanted)]) > 20
    assert not live[-BLOCK:].any() and player.voices == 0 and player.dropouts == 0


def test_a_bend_and_expression_take_hold_within_30_ms_and_without_a_click(flute):
    steady = perform(Player(flute, sample_rate=RATE), 1.2, (0, 0x90, 69, 90))
    messages = (0, 0x90, 69, 90), (0.4, 0xE0, 0, 96), (0.8, 0xB0, 11, 64)
    moved = perform(Player(flute, sample_rate=RATE), 1.2, *messages)
    assert 0.4 < np.argmax(np.abs(moved - steady) > 1e-3) / RATE < 0.43
    assert pitch_at(moved, 0.45) == pytest.approx(70, abs=0.1)
    assert level_at(moved, 0.65) - level_at(moved, 0.85) == pytest.approx(12, abs=1)
    assert np.abs(np.diff(moved, 2)).max() < 2 * np.abs(np.diff(steady, 2)).max()


def test_the_pedal_holds_and_all_sound_off_ends_at_once(flute):
    messages = (0, 0xB0, 64, 127), (0, 0x90, 69, 90), (0.1, 0x80, 69, 0), (0.6, 0xB0, 120, 0)
    audio = perform(Player(flute, sample_rate=RATE), 0.8, *messages)
    assert level_at(audio, 0.45) > -30 and not audio[round(0.63 * RATE) :].any()


def test_legato_keeps_one_voice(flute):
    player = Player(flute, sample_rate=RATE, legato=True)
    audio = perform(player, 0.8, (0, 0x90, 69, 90), (0.3, 0x90, 74, 90), (0.35, 0x80, 69, 0))
    assert player.voices == 1 and pitch_at(audio, 0.6) == pytest.approx(74, abs=0.1)
    assert not perform(player, 0.5, (0, 0x80, 74, 0))[-BLOCK:].any()


def test_a_new_note_ends_the_release_of_the_last(flute):
    player = Player(flute, sample_rate=RATE)
    audio = perform(player, 0.55, (0, 0x90, 69, 90), (0.4, 0x80, 69, 0), (0.41, 0x90, 74, 90))
    assert player.voices == 1 and pitch_at(audio, 0.47) == pytest.approx(74, abs=0.2)


def test_the_callback_goes_on_from_its_reserve_and_counts_when_that_ends(flute):
    player = Player(flute, sample_rate=RATE)
    perform(player, 0.1, (0, 0x90, 69, 90))
    assert all(player.mix(BLOCK).any() for _ in range(25)) and not player.dropouts
    assert not [player.mix(BLOCK) for _ in range(25)][-1].any() and player.dropouts


def test_too_many_notes_end_the_oldest_and_never_clip():
    player = Player(unedited(PAD), sample_rate=RATE)
    audio = perform(player, 0.3, *[(0.002 * key, 0x90, key, 127) for key in range(40)])
    assert player.voices == MOST_VOICES
    assert np.abs(soft_limit(audio)).max() <= 1 < np.abs(audio).max()
    assert soft_limit(np.float32([0.5, -0.9])).tolist() == np.float32([0.5, -0.9]).tolist()


def test_a_controller_turns_a_knob_of_a_pad():
    edits = unedited(PAD)
    player = Player(edits, sample_rate=RATE, knobs=dict([Knob.parse("74=x", edits)]))
    audio = perform(player, 1, (0, 0xB0, 74, 0), (0, 0x90, 36, 90), (0.5, 0xB3, 74, 127))
    assert [strongest_hz(x[3000:], RATE) for x in np.array_split(audio, 2)] == pytest.approx(
        [200, 600], abs=3
    )


@given(st.lists(st.lists(st.integers(0, 255), min_size=1, max_size=4), max_size=40))
def test_no_messages_leave_a_note_stuck_after_a_panic(messages):
    keys = Keys(unedited(PAD), {})
    for status, *data in messages:
        keys.take([status | 0x80, *(byte & 127 for byte in data)])
    for channel in range(16):
        keys.take([0xB0 | channel, 64, 0])
        keys.take([0xB0 | channel, 123, 0])
    assert not keys.sounding


def through(microphone, sound):
    blocks = []
    for block in np.float32(sound[: len(sound) // BLOCK * BLOCK]).reshape(-1, BLOCK):
        blocks.append(microphone.exchange(block))
        while microphone.work():
            pass
    return np.concatenate(blocks)


def test_singing_comes_out_in_the_instrument_s_octave_and_hum_is_silent(flute):
    sung = np.pad(tone(110, seconds=0.6, rate=RATE, amplitude=0.2), RATE // 2)
    audio = through(Microphone(flute, sample_rate=RATE), sung + hum(50, -50, len(sung), rate=RATE))
    assert pitch_at(audio, 0.8) == pytest.approx(69, abs=0.1)
    assert level_at(audio, 0.8) > -30 and max(level_at(audio, x) for x in (0.3, 1.4)) < -90


@pytest.mark.extra
def test_tapping_gives_what_resynth_does_with_the_knobs_that_are_set():
    drums, taps = ns.load("drums"), np.pad(hit(), 5120)
    edits = Edits(drums, {}, {}, {"loudness": np.array([-6.0])})
    audio = through(Microphone(edits, sample_rate=RATE), taps)
    wanted = drums.render(edits.apply(drums.encode(taps), seconds=len(taps) / RATE))
    delay = drums.latency + drums.encode_stream().latency + BLOCK
    ours, theirs = (librosa.feature.rms(y=x[:20_000])[0] for x in (audio[delay:], wanted))
    assert snr_db(theirs, ours) > 15


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "no model was named"),
        (["footsteps"], "cannot stream"),
        (["violin_48k", "--cc", "74"], "write NUMBER=NAME"),
        (["violin_48k", "--cc", "74=centroid"], "unknown control"),
        (["violin_48k", "--cc", "200=loudness"], "from 0 to 119"),
        (["violin_48k", "--cc", "1=loudness:-10:10"], "loudness is 10"),
        (["violin_48k", "--block", "0"], "--block is 0"),
    ],
)
def test_a_mistake_is_named(neurosynth, arguments, cause):
    status, _, err = neurosynth("live", *arguments)
    assert status == 2 and cause in err and len(err.splitlines()) == 1


@pytest.mark.parametrize(
    ("error", "remedy"), [(ModuleNotFoundError, "neurosynth-jax[live]"), (OSError, "libportaudio2")]
)
def test_a_missing_library_gets_one_line_with_the_remedy(neurosynth, monkeypatch, error, remedy):
    def fail(name, real=importlib.import_module):
        if name == "sounddevice":
            raise error("PortAudio library not found")
        return real(name)

    monkeypatch.setattr(importlib, "import_module", fail)
    status, _, err = neurosynth("live", "--list")
    assert status == 2 and remedy in err and len(err.splitlines()) == 1


@pytest.mark.parametrize(
    ("output", "microphone", "wanted"),
    [
        (None, None, (2, None)),
        (None, "", (2, 3)),
        ("speak", "mic", (2, 3)),
        ("0", "", (0, 1)),
        (None, "1", (0, 1)),
    ],
)
def test_windows_plays_through_wasapi_unless_told_otherwise(
    monkeypatch, output, microphone, wanted
):
    hosts = [
        {"name": name, "default_output_device": 2 * host, "default_input_device": 2 * host + 1}
        for host, name in enumerate(["MME", "Windows WASAPI"])
    ]
    cards = [
        {"index": index, "name": name, "hostapi": index // 2}
        | {"max_output_channels": 2 * (1 - index % 2), "max_input_channels": index % 2}
        for index, name in enumerate(["Speakers", "Microphone"] * 2)
    ]

    def query_devices(device, kind):
        """As sounddevice does: the words of a name may go on into that of the host API."""
        if not isinstance(device, str):
            return cards[int(kind == "input") if device is None else device]
        pattern = re.compile(".*".join(device.split()), re.I)
        (card,) = (x for x in cards if pattern.search(f"{x['name']} {hosts[x['hostapi']]['name']}"))
        return card

    audio = mock.Mock(query_devices=query_devices, PortAudioError=OSError)
    audio.query_hostapis = lambda index=None: hosts if index is None else hosts[index]
    monkeypatch.setattr(devices, "portaudio", lambda: audio)
    assert devices.find_card(output, microphone, wanted_rate=RATE, insist=False)[:2] == wanted


@pytest.fixture
def server():
    with contextlib.closing(jack_rig.Server(waits=True)) as started:
        yield started


@pytest.mark.extra
@pytest.mark.browser
def test_notes_sent_to_the_port_come_out_as_play_makes_them(server, tmp_path):
    notes = [(0.2, 60), (1.4, 69), (2.6, 88)]
    sent = [(at + 0.6 * up, (0x91, k - 12, 90 * (1 - up))) for at, k in notes for up in (0, 1)]
    with (
        server.live("violin_48k", "--mpe") as process,
        contextlib.closing(jack_rig.Rig(server)) as rig,
    ):
        rig.connect()
        live = rig.play(4, [(0, (0xE1, 0, 80)), *sent])  # In a zone, that bend is an octave.
        jack_rig.stop(process)
    events = [x for at, key in notes for x in (note_on(2 * at, key), note_off(2 * at + 1.2, key))]
    played = ns.play(ns.load("violin_48k"), write_midi(tmp_path, events))
    for at, key in notes:
        wanted, heard = played[round(at * RATE) :][: RATE // 2], live[round(at * RATE) :][:RATE]
        delay = np.argmax(np.abs(heard) > 1e-4) - np.argmax(np.abs(wanted) > 1e-4)
        assert snr_db(wanted, heard[delay:][: RATE // 2]) > 50
        assert pitch_at(heard[delay:], 0.3) == pytest.approx(key, abs=0.1)
    assert not live[-2000:].any()


@pytest.mark.extra
@pytest.mark.browser
def test_devices_are_listed_and_one_that_is_missing_or_unplugged_ends_it_in_one_line(server):
    def run(*arguments):
        command = [*jack_rig.COMMAND, *arguments]
        return subprocess.run(command, env=server.environment, capture_output=True, text=True)

    def assert_refused(status, err, cause):
        assert status == 2 and cause in err and len(err.splitlines()) == 1, err

    with contextlib.closing(jack_rig.Rig(server)) as rig:
        listing = run("--list").stdout
        assert "system (JACK" in listing and "keyboard:keys" in listing
        missing = run("violin_48k", "--device", "nothing")
        assert_refused(missing.returncode, missing.stderr, "--list")
        with server.live("violin_48k", "--midi", "keyboard") as process:
            rig.connect(midi=False)
            assert rig.play(0.6, [(0, (0x90, 69, 90))])[-2000:].any()
            rig.sender.close()
            err = process.communicate(timeout=20)[1]
            assert_refused(process.returncode, err, "keyboard:keys is gone")
    with server.live("violin_48k", "--input") as process:
        time.sleep(0.3)
        server.close()
        err = process.communicate(timeout=20)[1]
        assert_refused(process.returncode, err, "system is gone")
    missing = run("violin_48k", "--device", "system")
    assert_refused(missing.returncode, missing.stderr, "--list")
