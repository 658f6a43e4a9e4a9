import codecs
import json
import math
import resource
from dataclasses import replace

import pytest

from comma_sdr.errors import InputError, RunError
from tests.support.gateway import GOLDEN, GOLDEN_FRAME, frame, gateway_with, status

both = pytest.mark.parametrize("kind", ["jsonl", "csv"])


def golden(kind):
    return (GOLDEN / f"stored-v1.{kind}").read_bytes()


def records(kind):
    return b"".join(golden(kind).splitlines(keepends=True)[-2:])


def append(kind, path):
    with gateway_with(f"--{kind}", path, "--no-print") as gateway:
        gateway.on_frame(GOLDEN_FRAME)
    return path.read_bytes()


def test_standard_output_is_plain_json_lines(capsys):
    with gateway_with() as gateway:
        gateway.on_status(status())
        gateway.on_frame(frame(2, users=0))
        gateway.on_frame(GOLDEN_FRAME)
    assert capsys.readouterr() == ((GOLDEN / "printed.jsonl").read_text(), "")


def test_a_figure_that_is_not_finite_becomes_null(capsys):
    odd = replace(GOLDEN_FRAME.messages[0], snr_db=math.inf, cfo_hz=math.nan)
    with gateway_with() as gateway:
        gateway.on_frame(replace(GOLDEN_FRAME, messages=(odd,)))
    line = json.loads(capsys.readouterr().out)
    assert (line["snr_db"], line["cfo_hz"], line["delay_us"]) == (None, None, -1.9)


@both
def test_a_second_run_appends_in_the_golden_format(kind, tmp_path, capsys):
    assert append(kind, tmp_path / "out") == golden(kind)
    assert append(kind, tmp_path / "out") == golden(kind) + records(kind)
    assert capsys.readouterr().out == ""


@both
def test_a_file_cut_anywhere_keeps_every_whole_line(kind, tmp_path, caplog):
    path, whole = tmp_path / "out", golden(kind)
    header = whole.removesuffix(records(kind))
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        kept = whole[: whole.rfind(b"\n", 0, length + 1) + 1]
        assert append(kind, path) == (kept or header) + records(kind)
    assert "cut short" in caplog.text


@both
def test_a_file_saved_on_windows_is_appended_to(kind, tmp_path):
    saved = codecs.BOM_UTF8 + golden(kind).replace(b"\n", b"\r\n")
    (tmp_path / "out").write_bytes(saved)
    assert append(kind, tmp_path / "out") == saved + records(kind)


@both
@pytest.mark.parametrize(
    "content", [b"notes", b"a,b\n1,2", b'{"global": {}}', bytes(9000), "frame,".encode("utf-16")]
)
def test_another_kind_of_file_is_refused_and_untouched(kind, content, tmp_path):
    (tmp_path / "out").write_bytes(content)
    with pytest.raises(InputError, match="name a new file"):
        append(kind, tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == content


@both
def test_lines_that_end_in_a_lone_cr_are_not_taken_for_a_fragment(kind, tmp_path):
    (tmp_path / "out").write_bytes(saved := golden(kind).replace(b"\n", b"\r"))
    with pytest.raises(InputError, match="name a new file"):
        append(kind, tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == saved


def test_a_bad_path_and_a_second_writer_are_refused(tmp_path):
    for path in (tmp_path, tmp_path / "no" / "out"):
        with pytest.raises(InputError, match="check the path"):
            append("csv", path)
    with gateway_with("--csv", tmp_path / "out"), pytest.raises(InputError, match="another output"):
        append("csv", tmp_path / "out")


@both
def test_rotation_starts_a_new_file(kind, tmp_path):
    path = tmp_path / "out"
    with gateway_with(f"--{kind}", path) as gateway:
        gateway.on_frame(GOLDEN_FRAME)
        path.rename(tmp_path / "old")
        gateway.on_frame(GOLDEN_FRAME)
        assert path.read_bytes() == (tmp_path / "old").read_bytes() == golden(kind)
        path.write_bytes(b"")
        gateway.on_frame(GOLDEN_FRAME)
    assert path.read_bytes() == golden(kind)


@both
def test_a_write_that_runs_out_of_room_is_undone_and_counted(kind, tmp_path):
    path, limits = tmp_path / "out", resource.getrlimit(resource.RLIMIT_FSIZE)
    opened = gateway_with(f"--{kind}", path, "--no-print")
    with pytest.raises(RunError, match=f"--{kind} lost 2 of 6 messages"), opened as gateway:
        gateway.on_frame(GOLDEN_FRAME)
        resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 20, limits[1]))
        try:
            gateway.on_frame(GOLDEN_FRAME)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        gateway.on_frame(GOLDEN_FRAME)
    assert path.read_bytes() == golden(kind) + records(kind)


def test_a_full_disk_is_reported_and_stops_no_other_output(tmp_path, caplog):
    opened = gateway_with("--jsonl", "/dev/full", "--csv", tmp_path / "out")
    with pytest.raises(RunError, match=r"lost 2 of 2 .*No space left"), opened as gateway:
        gateway.on_frame(GOLDEN_FRAME)
        gateway.on_status(status())
        assert "No space left" in caplog.text
    assert (tmp_path / "out").read_bytes() == golden("csv")
