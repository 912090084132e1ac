"""The command's reader, from Python."""

import numpy as np
import pandas as pd
import pytest

import pkjax as pk

TEXT = """Survey of birds
zip;mass;eggs;isle;ring
00123;1,5;2;Dream;12345678901234567
00456;2,25;gone;dream.;12345678901234568
;;;;
07890;3,5;4;Dream;12345678901234569
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "birds.csv").write_text(TEXT)
    return tmp_path / "birds.csv"


def test_cells_are_read_as_the_command_reads_them(path):
    with pytest.warns(UserWarning) as told:
        frame = pk.read_table(path, na="gone")
    assert frame.attrs["notes"] == [str(one.message) for one in told]
    assert "Skipped line 1" in frame.attrs["notes"][0] and "--" not in str(frame.attrs["notes"])
    np.testing.assert_array_equal(frame["mass"], [1.5, 2.25, np.nan, 3.5])
    np.testing.assert_array_equal(frame["eggs"], [2, np.nan, np.nan, 4])
    assert frame.drop(index=2)[["zip", "isle", "ring"]].to_numpy().T.tolist() == [
        ["00123", "00456", "07890"],
        ["Dream"] * 3,
        [f"1234567890123456{digit}" for digit in "789"],
    ]


def test_a_clean_file_reads_as_it_does_in_pandas(tmp_path):
    pk.datasets.penguins().to_csv(tmp_path / "penguins.csv", index=False)
    found = pk.read_table(tmp_path / "penguins.csv")
    pd.testing.assert_frame_equal(found, pd.read_csv(tmp_path / "penguins.csv"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": "dot"}, "For decimal= give point or comma"),
        ({"header": 0}, "For none, give no_header=True"),
        ({"skip_lines": [0]}, "For skip_lines= give the numbers"),
        ({"encoding": "klingon"}, "klingon is unknown"),
    ],
)
def test_an_error_names_the_argument_and_no_flag(path, options, message):
    with pytest.raises(ValueError, match=message):
        pk.read_table(path, **options)
