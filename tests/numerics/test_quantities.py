import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked

from hpcsep.numerics.quantities import plain, plain_number

MILLI, MASK = np.array([1000.0, 2000.0, 3000.0]), np.array([False, True, False])


@pytest.mark.parametrize(
    "values",
    [
        np.ma.array(MILLI / 1000, mask=MASK),
        np.ma.array([1, 2, 3], mask=MASK),
        np.ma.array(MILLI * u.mK, mask=MASK),
        Masked(MILLI / 1000, mask=MASK),
        Masked(MILLI * u.mK, mask=MASK),
        MaskedColumn(MILLI, unit="mK", mask=MASK),
        NDData(MILLI, unit="mK", mask=MASK),
        [1 * u.K, np.ma.masked, 3000 * u.mK],
        list(Masked(MILLI * u.mK, mask=MASK)),
    ],
    ids=lambda values: type(values).__name__,
)
def test_units_convert_and_masks_fill(values):
    found = plain(values, "K", "tsys")
    assert type(found) is np.ndarray
    np.testing.assert_allclose(found, [1, np.nan, 3])
    np.testing.assert_allclose(plain([values, values], "K", "tsys", fill=0), [[1, 0, 3]] * 2)


def test_types_are_kept_and_plain_arrays_are_not_copied():
    single = MILLI.astype(np.float32)
    assert plain(single, "K", "data") is single
    assert np.shares_memory(plain(single << u.K, "K", "data"), single)
    assert plain(Masked(single << u.mK, mask=MASK), "K", "data").dtype == np.float32
    flags = plain(np.ma.array([False] * 3, mask=MASK), "", "flags", fill=True)
    assert flags.dtype == bool and flags.tolist() == MASK.tolist()
    pixels = plain(np.ma.array([4, 5, 6], mask=MASK), "", "pixels", fill=-1)
    assert pixels.dtype.kind == "i" and pixels.tolist() == [4, -1, 6]
    assert plain(np.ma.array(np.uint32([4, 5, 6]), mask=MASK), "", "pixels", fill=-1).tolist() == [4, -1, 6]
    assert plain(Column(MILLI, unit="mK"), None, "signal").tolist() == MILLI.tolist()
    assert plain_number(5 * u.percent, "", "sigma") == pytest.approx(0.05)


def test_a_wrong_unit_names_the_argument():
    with pytest.raises(ValueError, match=r"tsys should be in K.*but it is in Jy"):
        plain(MILLI * u.Jy, "K", "tsys")
    with pytest.raises(ValueError, match="data should be a pure number, but it is in K"):
        plain([MILLI * u.K], "", "data")
    with pytest.raises(ValueError, match=r"tsys should be in K.*but it is in counts per beam"):
        plain(Column(MILLI, unit="counts per beam"), "K", "tsys")
    with pytest.raises(ValueError, match="sample_rate should be one number"):
        plain_number([1, 2], "Hz", "sample_rate")


def test_astropy_is_not_imported():
    program = (
        "import sys, hpcsep.numerics.quantities as q; q.plain([[1.0]], 'K', 'x'); sys.exit('astropy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
