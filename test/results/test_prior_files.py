"""Clouds to localise in."""

import numpy as np
import pytest

from mvlivo.errors import InputError
from mvlivo.results.prior_files import read_prior_map


def pcd(points, size, encoding, body):
    return (
        f"VERSION 0.7\nFIELDS x y z\nSIZE {size} {size} {size}\nTYPE F F F\nCOUNT 1 1 1\n"
        f"WIDTH {len(points)}\nHEIGHT 1\nPOINTS {len(points)}\nDATA {encoding}\n"
    ).encode() + body


def test_a_pcd_of_doubles_is_read_and_a_text_that_is_cut_short_is_refused(tmp_path):
    path = tmp_path / "survey.pcd"
    points = np.mgrid[:6, :6, :6].reshape(3, -1).T + (450_000.1, 5_400_000.1, 300.1)
    path.write_bytes(pcd(points, 8, "binary", points.tobytes()))
    assert np.allclose(read_prior_map(path, 0.5).cloud, points, rtol=0, atol=1e-6)
    text = "".join(f"{x} {y} {z}\r\n" for x, y, z in points[:150])
    path.write_bytes(pcd(points, 4, "ascii", text.encode()))
    with pytest.raises(InputError, match="cut short"):
        read_prior_map(path, 0.5)
