"""Audio files whose headers are wrong, or whose sound is not where it is looked for."""

import io
import struct
import warnings

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

import neurosynth_jax as ns
from neurosynth_jax.io.containers import find_recordings
from tests.helpers import read_or_refused, snr_db, strongest_hz, tone, write

pytestmark = pytest.mark.filterwarnings("error::neurosynth_jax.AudioWarning")
RATE = 16_000
LOSSLESS = ("WAV", "RF64", "W64", "AIFF", "CAF", "AU", "FLAC")
FORMATS = (*LOSSLESS, "OGG", "OPUS", "MP3")


def encoded(audio, kind, rate=RATE, **options):
    options |= {"format": "OGG", "subtype": "OPUS"} if kind == "OPUS" else {"format": kind}
    soundfile.write(file := io.BytesIO(), audio, rate, **options)
    return file.getvalue()


def read(tmp_path, data):
    (tmp_path / "sound").write_bytes(data)
    return ns.read_audio(tmp_path / "sound", sample_rate=RATE)


def with_sizes(data, kind, share):
    """The file with the sizes in its header cut to a share of what they were."""
    data = bytearray(data)

    def cut(place, width, order):
        size = int.from_bytes(data[place : place + width], order)
        data[place : place + width] = int(size * share).to_bytes(width, order)

    for field in {
        "WAV": lambda: [(4, 4, "little"), (data.index(b"data") + 4, 4, "little")],
        "RF64": lambda: [(20, 8, "little"), (28, 8, "little"), (36, 8, "little")],
        "W64": lambda: [(16, 8, "little"), (data.index(b"data") + 16, 8, "little")],
        "AIFF": lambda: [(4, 4, "big"), (22, 4, "big"), (data.index(b"SSND") + 4, 4, "big")],
        "CAF": lambda: [(data.index(b"data") + 4, 8, "big")],
        "AU": lambda: [(8, 4, "big")],
        "FLAC": lambda: [(22, 4, "big")],
        "MP3": lambda: [(data.index(b"Xing") + 8, 4, "big"), (data.index(b"Xing") + 12, 4, "big")],
    }.get(kind, list)():
        cut(*field)
    return bytes(data)


def by_pyav(tracks, container, codec, rate=48_000, **options):
    with av.open(file := io.BytesIO(), "w", format=container, options=options) as output:
        streams = [output.add_stream(codec, rate=rate, layout="mono") for _ in tracks]
        for stream, audio in zip(streams, tracks, strict=True):
            frame = av.AudioFrame.from_ndarray(audio[None], format="flt", layout="mono")
            frame.sample_rate, frame.pts = rate, 0
            output.mux([*stream.encode(frame), *stream.encode(None)])
    return file.getvalue()


def sweep(samples):
    return np.float32(0.4 * np.cos(0.1 * np.arange(samples) + 5e-7 * np.arange(samples) ** 2))


@pytest.mark.parametrize("kind", FORMATS)
@settings(max_examples=8)
@given(lengths=st.lists(st.integers(1, 70_000), min_size=1, max_size=3), zeroed=st.booleans())
def test_joined_files_and_zeroed_sizes_read_whole(tmp_path, kind, lengths, zeroed):
    parts = [sweep(length + 600 * (kind not in LOSSLESS)) for length in lengths]
    files = [with_sizes(encoded(part, kind), kind, 0 if zeroed else 1) for part in parts]
    audio, whole = read(tmp_path, b"".join(files)), np.concatenate(parts)
    if kind == "MP3" and zeroed:  # Without the count, the padding at the end is not known.
        assert len(whole) <= len(audio) <= len(whole) + 1728 * len(parts)
    else:
        assert len(audio) == len(whole) and snr_db(whole, audio) > (70 if kind in LOSSLESS else 10)


@pytest.mark.parametrize("kind", [*LOSSLESS, "MP3"])
@pytest.mark.parametrize("share", [0.5, 3])
def test_sizes_that_are_stale_or_too_large_do_not_matter(tmp_path, kind, share):
    audio = read(tmp_path, with_sizes(encoded(sweep(40_000), kind), kind, share))
    assert len(audio) == pytest.approx(40_000, abs=1152 * (kind == "MP3"))


@pytest.mark.parametrize(
    "trailer",
    [b"LIST\xe8\3\0\0" + b"a" * 1000, b"ID3\3\0\0\0\0\7\0" + b"a" * 896, bytes(999), b"x"],
)
def test_what_follows_the_samples_is_not_taken_for_sound(tmp_path, trailer):
    assert len(read(tmp_path, encoded(sweep(5000), "WAV") + trailer)) == 5000


def test_a_variable_rate_mp3_without_its_header_reads_whole_and_quietly(tmp_path, capfd):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, RATE)
    data = encoded(np.hstack([noise, tone(440, seconds=9)]), "MP3")
    assert len(read(tmp_path, data)) == 10 * RATE
    headless = data[data.index(data[:2], data.index(b"LAME")) :]
    assert soundfile.info(io.BytesIO(headless)).duration < 7
    capfd.readouterr()
    assert len(read(tmp_path, headless)) / RATE == pytest.approx(10.1, abs=0.1)
    with warnings.catch_warnings(action="ignore"):
        assert len(read(tmp_path, data[:3000] + bytes(700) + data[3700:-99])) > 9 * RATE
    assert capfd.readouterr() == ("", "")


def test_a_long_mp3_has_no_glitch_between_blocks(tmp_path, capfd):
    data = encoded(sweep(200_000), "MP3")
    assert snr_db(soundfile.read(io.BytesIO(data))[0], read(tmp_path, data)) > 100
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", ["WAV", "OGG", "MP3"])
def test_joined_parts_may_differ_in_rate_and_channels(tmp_path, kind):
    stereo = np.stack([tone(700, rate=44_100)] * 2, axis=1)
    audio = read(tmp_path, encoded(tone(440), kind) + encoded(stereo, kind, 44_100))
    assert [strongest_hz(half, RATE) for half in audio.reshape(2, RATE)] == [440, 700]


@pytest.mark.parametrize(("container", "codec"), [("webm", "libopus"), ("mp4", "aac")])
def test_joined_videos_read_whole(tmp_path, container, codec):
    data = by_pyav([tone(440, rate=48_000)], container, codec)
    assert len(read(tmp_path, data + data)) / RATE == pytest.approx(2, abs=0.05)


def test_a_flac_that_was_cut_off_reads_to_the_cut(tmp_path):
    data = encoded(sweep(200_000), "FLAC")
    audio = read(tmp_path, data[: len(data) * 3 // 4])
    assert len(audio) > 130_000 and snr_db(sweep(len(audio)), audio) > 70


def test_an_ogg_stream_inside_a_wav_is_read(tmp_path):
    ogg = encoded(sweep(20_000), "OGG")
    chunks = struct.pack("<4sIHHIIHH4sI", b"fmt ", 16, 0x674F, 1, RATE, 0, 2, 16, b"data", len(ogg))
    data = b"RIFF" + struct.pack("<I", 36 + len(ogg)) + b"WAVE" + chunks + ogg
    with pytest.warns(ns.AudioWarning, match="Ogg stream"):
        assert snr_db(sweep(20_000), read(tmp_path, data)) > 20


@pytest.mark.parametrize(
    ("gains", "cause", "gain"),
    [
        ([1, -1], "cancel, as channel 2 is inverted", 1),
        ([1, -0.8], "cancel", 0.9),
        ([0, 1], "channel 1 is silent", 1),
        ([1e-4, 1, -1, 0], "channels 1, 4 are silent.*channel 3 is inverted", 1),
    ],
)
def test_channels_that_would_lose_the_sound_are_mixed_otherwise(tmp_path, gains, cause, gain):
    path = write(tmp_path / "a.wav", np.outer(tone(440), gains), subtype="FLOAT")
    with pytest.warns(ns.AudioWarning, match=cause) as said:
        assert snr_db(gain * tone(440), ns.read_audio(path, sample_rate=RATE)) > 100
    assert len(said) == 1


def test_a_wide_or_lopsided_stereo_file_is_still_its_mean(tmp_path):
    for gains in ([1, -0.4], [1, 0.01]):
        stereo = np.float32(np.outer(tone(440), gains))
        audio = read(tmp_path, encoded(stereo, "WAV", subtype="FLOAT"))
        np.testing.assert_array_equal(audio, stereo.mean(axis=1))


def test_the_first_track_with_sound_is_used(tmp_path):
    silence, low, high = (tone(hz, rate=48_000) for hz in (0, 440, 700))
    assert strongest_hz(read(tmp_path, by_pyav([low, high], "matroska", "aac")), RATE) == 440
    with pytest.warns(ns.AudioWarning, match="track 3 was used"):
        audio = read(tmp_path, by_pyav([silence, silence, high, low], "matroska", "aac"))
    assert strongest_hz(audio, RATE) == 700


SAMPLES = {kind: encoded(sweep(3000), kind) for kind in FORMATS}


@settings(max_examples=300)
@given(
    kinds=st.lists(st.sampled_from(FORMATS), min_size=1, max_size=2),
    edits=st.lists(
        st.tuples(st.integers(0, 130), st.integers(0, 8), st.sampled_from([0, 1, 127, 255])),
        max_size=3,
    ),
    keep=st.integers(1, 12_000),
)
def test_a_mutated_file_is_read_or_refused_in_little_memory(tmp_path, kinds, edits, keep):
    data = bytearray(b"".join(SAMPLES[kind] for kind in kinds))
    for place, count, value in edits:
        data[place : place + count] = bytes([value]) * count
    del data[keep:]
    assert all(0 <= x.start < x.end <= len(data) for x in find_recordings(bytes(data)))
    with read_or_refused(most_bytes=2**26):
        audio = read(tmp_path, data)
        assert len(audio) and np.isfinite(audio).all()
