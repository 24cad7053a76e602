"""Values in decibels are never taken for amplitudes in silence."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mbqcqp.io import ChannelFileError, ChannelFileWarning, inspect_file, read_channels
from mbqcqp.io._selection import read_array

LEVELS = np.array([[-120, -123.5, -118], [-110.2, -111, 15]])
AMPLITUDES = 10 ** (LEVELS / 20)
LONG = "".join(f"{user},{antenna},{level}\n" for (user, antenna), level in np.ndenumerate(LEVELS))
WIDE = "".join(",".join(map(str, levels)) + "\n" for levels in LEVELS)


@pytest.fixture
def text(tmp_path):
    def text(content):
        (tmp_path / "h.csv").write_text(content)
        return tmp_path / "h.csv"

    return text


@pytest.mark.parametrize(
    "content",
    [
        *(f"user,antenna,{name}\n{LONG}" for name in ("gain_dB", "|H| (dB)", "GAIN_DB")),
        *(f"user,antenna,{name}\n{LONG}" for name in ("magdB", "gain_d_b")),
        f"ant0 [dB],ant1 [dB],ant2 [dB]\n{WIDE}",
        f"a,b,c\ndB,dB,dB\n{WIDE}",
    ],
)
def test_gains_become_amplitudes(text, content):
    path = text(content)
    with pytest.warns(ChannelFileWarning, match="gains in dB.*--magnitude-unit db"):
        assert_allclose(read_channels(path), AMPLITUDES)
    assert_allclose(read_channels(path, magnitude_unit="db"), AMPLITUDES)
    assert "in dB" in inspect_file(path).variables[0].doubts[0]


@pytest.mark.parametrize(
    "content",
    [
        *(f"user,antenna,{name}\n{LONG}" for name in ("pathloss_dB", "PL (dB)", "power_dBm")),
        f"user,antenna,snr_db\n{LONG}",
        f"# gains in dB\n{WIDE}",
        f"a_dB,b_dB,c\n{WIDE}",
    ],
)
def test_other_levels_are_kept_and_doubted(text, content):
    path = text(content)
    with pytest.warns(ChannelFileWarning, match="may be in dB"):
        assert_array_equal(read_channels(path), LEVELS)
    assert_array_equal(read_channels(path, magnitude_unit="linear"), LEVELS)


def test_a_variable_in_decibels(write, named_format):
    path = write(named_format, H_dB=LEVELS.astype(np.int16))
    with pytest.warns(ChannelFileWarning, match="'H_dB'"):
        read_channels(path)
    assert_allclose(read_channels(path, magnitude_unit="db"), 10 ** (np.trunc(LEVELS) / 20))


def test_a_unit_in_decibels(write):
    with h5py.File(path := write("hdf5", H=LEVELS), "r+") as file:
        file["H"].attrs["units"] = "dB"
    with pytest.warns(ChannelFileWarning, match="gains in dB"):
        assert_allclose(read_channels(path), AMPLITUDES)


def test_levels_without_a_name(write):
    path = write("npy", H=-abs(LEVELS))
    with pytest.warns(ChannelFileWarning, match="as gains in dB would be"):
        read_channels(path)
    with pytest.raises(ChannelFileError, match="where the phases are"):
        read_channels(path, magnitude_unit="db")


def test_levels_are_not_joined_as_real_parts(text, write):
    path, phases = text(f"a_dB,b_dB,c_dB\n{WIDE}"), write("npy", H=np.ones((2, 3)))
    with pytest.warns(ChannelFileWarning, match="first parts are in dB"):
        read_channels(path, imag_file=phases)
    joined = read_channels(path, imag_file=phases, magnitude_unit="db", phase_unit="radians")
    assert_allclose(joined, AMPLITUDES * np.exp(1j))


def test_decibels_of_something_else_raise_no_doubt(text):
    assert_array_equal(read_channels(text(f"Measured at an SNR of 10 dB\n{WIDE}")), LEVELS)
    path = text("ant0,ant1,snr_dB\n" + WIDE)
    assert_array_equal(read_channels(path), LEVELS[:, :2])
    assert read_array(text("snr_dB\n3.5\n10\n"), None).tolist() == [[3.5], [10]]
