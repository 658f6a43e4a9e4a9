import json
import tracemalloc

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from comma_sdr.errors import InputError, RunError
from comma_sdr.io.blocks import MAX_BLOCK_BYTES
from comma_sdr.io.files.sigmf_meta import MAX_CAPTURES, MAX_META_BYTES
from tests.support.recordings import fuzzing, joined, noise, opened, read_all, runs, write_sigmf

SAMPLES = noise(8000, 2)
NOON_NS = 1_767_268_800 * 10**9  # 2026-01-01T12:00:00Z


@pytest.mark.parametrize("suffix", ["", ".sigmf-meta", ".sigmf-data"])
def test_any_name_of_a_recording_opens_it(tmp_path, suffix):
    write_sigmf(tmp_path / "868.1 MHz é", SAMPLES, [{"sample_start": 0, "frequency": 868.1e6}])
    with opened(tmp_path / f"868.1 MHz é{suffix}") as source:
        info = source.info
        assert (info.rate_hz, info.channels, info.frequency_hz) == (100_000, 2, 868.1e6)
        assert (info.total_samples, info.live) == (8000, False)
        blocks = list(source.blocks())
    assert_array_equal(joined(blocks), SAMPLES)
    assert all(b.samples.dtype == np.complex64 and b.samples.flags.carray for b in blocks)
    assert [block.time_ns for block in blocks] == [None]
    assert source.counters == {}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_metadata_as_windows_saves_it(tmp_path, encoding):
    meta = write_sigmf(tmp_path / "a", SAMPLES, num_channels=2.0)
    meta.write_bytes(meta.read_text().replace("\n", "\r\n").encode(encoding))
    assert_array_equal(read_all(meta), SAMPLES)


def test_a_cut_last_sample_is_counted(tmp_path, caplog):
    meta = write_sigmf(tmp_path / "a", SAMPLES)
    (tmp_path / "a.sigmf-data").write_bytes(SAMPLES.tobytes()[:-3])
    with opened(meta) as source:
        assert_array_equal(joined(source.blocks()), SAMPLES[:-1])
    assert source.counters == {"cut_samples": 1}
    assert "ends inside a sample" in caplog.text


def capture(start, index=None, **keys):
    return {"sample_start": start} | ({} if index is None else {"global_index": index}) | keys


@pytest.mark.parametrize(
    ("offset", "captures", "expected"),
    [
        (0, [], [(0, 8000, False)]),
        (0, [capture(0), capture(500)], [(0, 8000, False)]),
        (0, [capture(0, 0), capture(500, 1000)], [(0, 500, False), (1000, 7500, True)]),
        (0, [capture(0, 10**15), capture(5, 10**15 + 9)], [(0, 5, False), (9, 7995, True)]),
        (0, [capture(0), capture(5, 9), capture(20)], [(0, 5, False), (9, 7995, True)]),
        (0, [capture(100, 150)], [(0, 8000, False)]),
        (0, [capture(0), capture(0), capture(9000, 9999)], [(0, 8000, False)]),
        (7000, [capture(7000), capture(7500, 7600)], [(0, 500, False), (600, 7500, True)]),
        (7000, [capture(0, 0), capture(500, 600)], [(0, 500, False), (600, 7500, True)]),
        (
            0,
            [capture(0, 900), capture(500, 0), capture(600, 150)],
            [(0, 500, False), (500, 100, True), (650, 7400, True)],
        ),
        (
            0,
            [capture(0, frequency=1e8), capture(500, frequency=2e8)],
            [(0, 500, False), (500, 7500, True)],
        ),
        (
            0,
            [
                capture(0, datetime="2026-01-01T12:00:00Z"),
                capture(100, datetime="2026-01-01T12:00:00.004Z"),
                capture(500, datetime="2026-01-01T12:01:00Z"),
            ],
            [(0, 500, False), (500, 7500, True)],
        ),
    ],
)
def test_captures_place_the_samples(tmp_path, offset, captures, expected):
    with opened(write_sigmf(tmp_path / "a", SAMPLES, captures, offset=offset)) as source:
        blocks = list(source.blocks())
    assert runs(blocks) == expected
    assert_array_equal(joined(blocks), SAMPLES)
    assert source.counters.get("gaps", 0) == len(expected) - 1
    assert source.counters.get("samples_lost", 0) == source.info.total_samples - 8000


def test_the_clock_runs_through_a_gap(tmp_path):
    captures = [capture(0, datetime="2026-01-01T12:00:00Z"), capture(500, 1000)]
    with opened(write_sigmf(tmp_path / "a", SAMPLES, captures)) as source:
        blocks = list(source.blocks())
    assert [b.time_ns for b in blocks] == [NOON_NS + b.start * 10_000 for b in blocks]


def test_a_bad_time_is_reported_and_left_out(tmp_path, caplog):
    with opened(write_sigmf(tmp_path / "a", SAMPLES, [capture(0, datetime="1/2/26")])) as source:
        assert next(source.blocks()).time_ns is None
    assert "core:datetime '1/2/26'" in caplog.text


@pytest.mark.parametrize(
    ("start", "first", "row"), [(7, 7, 7), (700, 1000, 500), (4000, 4000, 3500)]
)
def test_a_recording_resumes_anywhere(tmp_path, start, first, row):
    with opened(write_sigmf(tmp_path / "a", SAMPLES, [capture(0), capture(500, 1000)])) as source:
        list(source.blocks())
        blocks = list(source.blocks(start))
    assert source.counters == {"gaps": 1, "samples_lost": 500}
    assert blocks[0].start == first
    assert_array_equal(joined(blocks), SAMPLES[row:])


def test_a_non_conforming_dataset(tmp_path):
    captures = [capture(0, header_bytes=5), capture(500, header_bytes=3)]
    meta = write_sigmf(tmp_path / "a", SAMPLES[:1], captures, dataset="x.dat", trailing_bytes=17)
    parts = [b"H" * 5, SAMPLES[:500].tobytes(), b"H" * 3, SAMPLES[500:].tobytes(), b"T" * 17]
    (tmp_path / "x.dat").write_bytes(b"".join(parts))
    assert_array_equal(read_all(meta), SAMPLES)


def test_a_collection_of_the_sigmf_package(tmp_path):
    names = [write_sigmf(tmp_path / n, SAMPLES[:, [m]]).name for m, n in enumerate(["z", "a"])]
    sigmf.SigMFCollection(names, base_path=tmp_path).tofile(tmp_path / "set")
    assert_array_equal(read_all(tmp_path / "set.sigmf-collection"), SAMPLES)
    assert_array_equal(read_all(tmp_path / "set", channels=2), SAMPLES)


def write_collection(path, streams):
    path.write_text(json.dumps({"collection": {"core:streams": streams}}))
    return path


def test_a_collection_keeps_only_what_all_channels_hold(tmp_path):
    write_sigmf(tmp_path / "a", SAMPLES[10:, :1], [capture(0, 10)])
    write_sigmf(
        tmp_path / "b", np.delete(SAMPLES[:, 1:], range(50, 80), 0), [capture(0), capture(50, 80)]
    )
    path = write_collection(tmp_path / "c.sigmf-collection", [["a", "hash"], ["/gone/b", "hash"]])
    with opened(path) as source:
        blocks = list(source.blocks())
    assert runs(blocks) == [(0, 40, False), (70, 7920, True)]
    assert_array_equal(joined(blocks), np.delete(SAMPLES, [*range(10), *range(50, 80)], 0))
    assert source.counters == {"unmatched_samples": 30, "gaps": 1, "samples_lost": 30}


@pytest.mark.parametrize(
    ("streams", "cause"),
    [
        ([], "lists no recording"),
        ([5], "core:streams"),
        ([{"name": "a"}, {"name": "gone"}], "cannot read .*gone.sigmf-meta"),
        ([{"name": "a"}, {"name": "fast"}], "share one rate"),
        ([{"name": "a"}, {"name": "late"}], "share no sample"),
        ([{"name": "a"}] * 257, "over 256 entries"),
    ],
)
def test_bad_collections(tmp_path, streams, cause):
    write_sigmf(tmp_path / "a", SAMPLES)
    write_sigmf(tmp_path / "fast", SAMPLES, sample_rate=2e5)
    write_sigmf(tmp_path / "late", SAMPLES, [capture(0, 9000)])
    with pytest.raises(InputError, match=cause):
        read_all(write_collection(tmp_path / "c.sigmf-collection", streams))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"datatype": "ri16_le"}, "real-valued"),
        ({"datatype": None}, "core:datatype"),
        ({"sample_rate": None}, "give --rate"),
        ({"sample_rate": "1e6"}, "must be a number"),
        ({"sample_rate": float("nan")}, "core:sample_rate"),
        ({"sample_rate": 10**400}, "core:sample_rate"),
        ({"num_channels": 0}, "1 to 256"),
        ({"num_channels": 10**9}, "1 to 256"),
        ({"dataset": "../secret"}, "same folder"),
        ({"metadata_only": True}, "metadata only"),
        ({"trailing_bytes": 10**9}, "empty"),
        ({"captures": [capture(9), capture(0)]}, "sort the captures"),
        ({"captures": [capture(-1)]}, "core:sample_start"),
        ({"captures": [capture(0), capture(1, 2**62)]}, "core:global_index"),
        ({"captures": [{}] * (MAX_CAPTURES + 1)}, "over 100000 entries"),
    ],
)
def test_bad_metadata_is_named(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        read_all(write_sigmf(tmp_path / "a", SAMPLES, **keys))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ("9" * 100_000, "not valid JSON"),
        ("[]", "is this SigMF"),
        (" " * (MAX_META_BYTES + 1), "16 MiB limit"),
    ],
    ids=["empty", "deep", "long number", "list", "huge"],
)
def test_files_that_are_not_metadata(tmp_path, text, cause):
    meta = write_sigmf(tmp_path / "a", SAMPLES)
    meta.write_text(text)
    with pytest.raises(InputError, match=cause):
        read_all(meta)


def test_flags_fill_in_what_the_metadata_lacks(tmp_path):
    meta = write_sigmf(tmp_path / "a", SAMPLES, sample_rate=None, num_channels=None)
    assert_array_equal(read_all(meta, rate_hz=1e5, channels=2), SAMPLES)


def test_a_file_that_shrinks_is_reported(tmp_path):
    with opened(write_sigmf(tmp_path / "a", SAMPLES)) as source:
        (tmp_path / "a.sigmf-data").write_bytes(b"")
        with pytest.raises(RunError, match="became shorter"):
            next(source.blocks())


def test_memory_does_not_grow_with_the_file(tmp_path):
    meta = write_sigmf(tmp_path / "a", SAMPLES, datatype="ci16_le", sample_rate=1e9)
    with (tmp_path / "a.sigmf-data").open("wb") as file:
        file.truncate(64 * MAX_BLOCK_BYTES)
    tracemalloc.start()
    with opened(meta) as source:
        length = sum(len(block.samples) for block in source.blocks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert length == 8 * MAX_BLOCK_BYTES
    assert peak < 4 * MAX_BLOCK_BYTES


VALUES = st.one_of(
    st.integers(0, 40),
    st.integers(0, 40),
    st.sampled_from([None, True, -1, 2**63 - 1, 10**400, "cu8", "2261-12-31T23:59:59Z", [], {}]),
    st.floats(),
    st.text(max_size=4),
)
GLOBALS = ["datatype", "sample_rate", "num_channels", "offset", "dataset", "trailing_bytes"]
CAPTURES = ["sample_start", "global_index", "header_bytes", "datetime", "frequency"]


@fuzzing
@given(
    st.dictionaries(st.sampled_from(GLOBALS), VALUES, max_size=2),
    st.lists(st.dictionaries(st.sampled_from(CAPTURES), VALUES, max_size=3), max_size=3),
)
def test_any_metadata_is_read_in_order_or_refused(tmp_path, keys, captures):
    try:
        with opened(write_sigmf(tmp_path / "a", SAMPLES[:50], captures, **keys)) as source:
            blocks = list(source.blocks())
    except InputError:
        return
    ends = [block.start + len(block.samples) for block in blocks]
    assert (blocks[0].start, ends[-1]) == (0, source.info.total_samples)
    assert all(block.start >= end for block, end in zip(blocks[1:], ends, strict=False))
