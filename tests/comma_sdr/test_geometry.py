"""Antenna positions, their file, and steering vectors."""

import numpy as np
import pytest

from comma_sdr.errors import InputError
from comma_sdr.geometry import LIGHT_M_S, load_array, steering


def test_a_circle_starts_north_and_runs_clockwise():
    assert np.allclose(load_array("circle:2", 4), [(0, 2), (2, 0), (0, -2), (-2, 0)])


@pytest.mark.parametrize("bearing_deg", [0, 37, 90, 200])
def test_steering_is_the_phase_of_the_distance_to_a_far_source(bearing_deg):
    positions_m, angle = load_array("circle:0.13", 5), np.radians(bearing_deg)
    source_m = 1e5 * np.array([np.sin(angle), np.cos(angle)])
    further_m = np.linalg.norm(source_m - positions_m, axis=1) - 1e5
    expected = np.exp(-2j * np.pi * further_m * 868.1e6 / LIGHT_M_S)
    assert np.allclose(steering(positions_m, bearing_deg, 868.1e6), expected, atol=1e-4)


def test_a_file_as_windows_saves_it(tmp_path):
    path = tmp_path / "roof.toml"
    path.write_text("positions_m = [\r\n  [0, 0],  # mast\r\n  [0.16, -1],\r\n]", "utf-16")
    assert load_array(str(path), 2) == ((0, 0), (0.16, -1))


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        ("", "lists no antennas"),
        ("position_m = [[0, 0], [1, 0]]", "did you mean positions_m"),
        ("positions_m = [[0, 0]]", "lists 1 antenna, and the stream has 2"),
        ("positions_m = [[0, 0], [0,16, 0]]", "antenna 1 is at"),
        ("positions_m = [[0, 0], [nan, 0]]", "antenna 1 is at"),
        ("positions_m = [[true, 0], [1, 0]]", "antenna 0 is at"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, fix):
    (tmp_path / "roof.toml").write_text(text)
    with pytest.raises(InputError, match=fix):
        load_array(str(tmp_path / "roof.toml"), 2)


@pytest.mark.parametrize(
    "text", ["circle", "circle:0", "circle:nan", "circle:0,13", "line:0.2", ""]
)
def test_a_bad_shape_is_refused(text):
    with pytest.raises(InputError, match="circle:"):
        load_array(text, 2)
