"""Files that are damaged or too large are refused, within 4 GB."""

import json
import struct

import mido
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st

import neurosynth_jax as ns
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.io import limits
from tests.helpers import ROOT, note_off, note_on, python, write_midi

FIXTURES = [
    ROOT / "tests/fixtures/run-1/model.safetensors",
    *sorted(ROOT.glob("tests/fixtures/models-1/[!j]*.safetensors")),
]
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (4 * 2**30, 4 * 2**30))
from neurosynth_jax.cli.main import main
for command in json.loads(sys.argv[1]):
    try:
        main(command.split())
    except SystemExit as stop:
        print(stop.code)
"""
ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.text(max_size=3)
    | st.floats()
    | st.sampled_from([-1, 0, 3, 10**30]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=4,
)


def rewrite(source, path, change):
    with safetensors.safe_open(source, "numpy") as file:
        record = json.loads(file.metadata()["neurosynth"])
    change(record)
    tensors = safetensors.numpy.load_file(source)
    safetensors.numpy.save_file(tensors, path, {"neurosynth": json.dumps(record)})
    return path


def write_bad_models(folder):
    violin = shipped()["violin"]
    (folder / "cut").write_bytes(violin.read_bytes()[:-1000])
    rewrite(violin, folder / "newer", lambda record: record.update(format_version=2))
    (folder / "header").write_bytes(struct.pack("<Q", 2**40) + b"{}")
    tensor = {"dtype": "F32", "shape": [2**20, 2**20], "data_offsets": [0, 2**42]}
    header = json.dumps({"w": tensor}).encode()
    (folder / "tensor").write_bytes(struct.pack("<Q", len(header)) + header)
    with (folder / "large").open("wb") as file:
        file.truncate(limits.MAX_MODEL_BYTES + 1)
    causes = dict.fromkeys(("cut", "header", "tensor"), "not a whole model")
    causes |= {"newer": "upgrade", "large": "the limit for a model"}
    # Sizes past any range, and the widest within it, which the weights do not bear out.
    for source in FIXTURES:
        for size in (10**9, 256):

            def widen(record, size=size):
                settings = record["settings"]
                settings["width" if "width" in settings else "channels"] = size

            causes[rewrite(source, folder / f"{source.stem}{size}", widen).name] = "not a whole"
    return {f"render {name} out.wav": cause for name, cause in causes.items()}


def write_bad_tunes(folder):
    write_midi(folder, [note_on(0, 60), note_off(20_000, 60)]).rename(folder / "long.mid")
    chord = [note_on(0, key, channel=channel) for key in range(128) for channel in range(5)]
    write_midi(folder, chord).rename(folder / "dense.mid")
    text = mido.MetaMessage("text", text="a" * limits.MAX_MIDI_BYTES)
    write_midi(folder, [(0, text), note_on(0, 60)]).rename(folder / "large.mid")
    causes = {"long": "cut it to 7200 s", "dense": "thin them", "large": "over 1 MB"}
    return {f"play violin {name}.mid out.wav": cause for name, cause in causes.items()}


def write_bad_curves(folder):
    columns = ",".join(f"c{number}" for number in range(50_000))
    bodies = {
        "large": ("time,pitch\n" + "0,1\n" * 2**23, "over 32 MB"),
        "tall": ("time,pitch\n" + "0,1\n" * (2**23 - 9), "cells"),
        "blank": ("\n" * (2**25 - 9), "cells"),
        "wide": (f"time,{columns}\n" + "0\n" * 50_000, "cells"),
        "late": ("time,pitch\n0,60\n1e9,61\n", "at most 7200 s"),
    }
    for name, (body, _) in bodies.items():
        (folder / f"{name}.csv").write_text(body)
    return {f"render violin out.wav --curves {n}.csv": cause for n, (_, cause) in bodies.items()}


def test_each_is_refused_in_one_line_under_a_memory_cap(tmp_path):
    causes = write_bad_models(tmp_path) | write_bad_tunes(tmp_path) | write_bad_curves(tmp_path)
    status, out, err = python("-c", CAPPED, json.dumps(list(causes)), cwd=tmp_path)
    assert (status, out.split()) == (0, ["2"] * len(causes)), err
    for cause, line in zip(causes.values(), err.splitlines(), strict=True):
        assert cause in line
    assert not (tmp_path / "out.wav").exists()


@pytest.mark.parametrize("source", FIXTURES, ids=lambda path: path.stem)
@given(data=st.data(), value=ANYTHING)
def test_any_record_gives_a_usable_instrument_or_a_user_error(source, tmp_path, data, value):
    def change(record):
        record["about"] = dict.fromkeys(("sounds", "instruments"), ()) | record["about"]
        section = data.draw(st.sampled_from([record["settings"], record["about"], record]))
        section[data.draw(st.sampled_from(sorted(section)))] = value

    try:
        instrument = ns.load(rewrite(source, tmp_path / "changed", change))
    except ns.UserError as error:
        assert "changed" in str(error)
    else:
        assert {instrument.settings} and instrument.controls and instrument.hop > 0
        assert all(
            isinstance(x, str) for x in (*instrument.presets, instrument.about.get("credit", ""))
        )
