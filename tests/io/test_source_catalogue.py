"""The same two sources, written in each way that people write them."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table

from hpcsep.errors import JobError
from hpcsep.io.source_catalogue import read_catalogue

WHERE = SkyCoord([83.625, 187.5], [22.5, -0.25], unit="deg")
TEXTS = [
    "name,ra,dec\nTau é,83.625,22.5\nb,187.5,-0.25\n",
    "My list;;\r\n\r\nSource;RA (deg);Dec. [°]\r\nTau é;83,625;22,5\r\n;;\r\nb;187,5;-0,25\r\n",
    "# ra, dec are J2000\n#Name\tRAJ2000\tDEJ2000\nTau é\t05 34 30.0\t+22 30 00\nb\t12 30 00\t-00 15 00\n",
    '# name ra dec\n"Tau é"   5:34:30  22:30:00\nb  12:30:00  -0:15\n',
    "name,RA,Dec\nTau é,5h34m30s,22°30′00″\nb,187d30m,−0d15m0s\n",
    "name|ra|dec\n |h|deg\n---|---|---\nTau é|5.575|22.5\nb|12.5|-.25\n",
    "name,l,b\nTau é,{},{}\nb,{},{}\n".format(*np.transpose([WHERE.galactic.l.deg, WHERE.galactic.b.deg]).flat),
    "name,RA1950,DE1950\nTau é,{},{}\nb,{},{}\n".format(*np.transpose([WHERE.fk4.ra.deg, WHERE.fk4.dec.deg]).flat),
]


def assert_in_place(found, where=WHERE):
    assert SkyCoord(found.ra_deg, found.dec_deg, unit="deg").separation(where).arcsec.max() < 0.1


@pytest.mark.parametrize("text", TEXTS)
def test_text_in_any_form_and_encoding(tmp_path, text):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")[: 3 if "−" in text else 4]:
        (tmp_path / "list.csv").write_bytes(text.encode(encoding))
        found = read_catalogue(tmp_path / "list.csv")
        assert found.names == ["Tau é", "b"] and not found.warnings
        assert_in_place(found)


@pytest.mark.parametrize(
    "kind", ["fits", "votable", "hdf5", "ascii.ecsv", "ascii.ipac", "ascii.mrt", "ascii.latex", "ascii.fixed_width"]
)
def test_astropys_formats_with_their_units(tmp_path, kind):
    table = Table({"Name": ["Tau A", "b"], "RA": WHERE.ra.deg * units.deg, "Dec": WHERE.dec.deg * units.deg})
    table["size"], table["z"] = [120.0, 0] * units.arcsec, [2.5, 3]
    table.write(tmp_path / "list", format=kind, **({"path": "data", "serialize_meta": True} if kind == "hdf5" else {}))
    found = read_catalogue(tmp_path / "list")
    assert_in_place(found)
    assert found.names == ["Tau A", "b"] and found.numbers("redshift", "z").tolist() == [2.5, 3]
    if kind not in ("ascii.latex", "ascii.fixed_width"):
        assert found.numbers("size_arcmin", unit="arcmin").tolist() == pytest.approx([2, 0])


@pytest.mark.parametrize("kind", ["ascii.ecsv", "ascii.mrt", "fits"])
def test_a_column_of_sky_coordinates(tmp_path, kind):
    where = SkyCoord([83.625, 187.5], [22.5, -1.25], unit="deg")
    Table({"name": ["a", "b"], "where": where}).write(tmp_path / "list", format=kind)
    assert_in_place(read_catalogue(tmp_path / "list"), where)


def test_a_row_without_a_position_is_left_out_on_record(tmp_path):
    (tmp_path / "list.csv").write_text("ra,dec,z\n83.625,22.5,\n,,1\n187.5,-0.25,2\n")
    found = read_catalogue(tmp_path / "list.csv")
    assert found.names == ["1", "3"] and "line 3" in found.warnings[0]
    np.testing.assert_array_equal(found.numbers("z"), [np.nan, 2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,x,y\na,1,2\n", "no positions among name, x, y"),
        ("name,ra,dec\n", "no source"),
        ("", "not a table"),
        ("ra,dec\n10,95\n", "dec = '95' on line 2"),
        ("ra,dec\n83:37:30,22:30:00\n", "outside"),
        ("ra,dec\n5:74:30,22\n", "not a sexagesimal"),
        ("ra_deg,dec\n5:34:30,22\n", "hours or in degrees"),
        ("ra,dec\n83,625,22,5\n", "line 2 has 4 values"),
        ("name ra dec\nTau A 83.6 22.5\n", "line 2 has 4 values"),
    ],
)
def test_what_cannot_be_understood_is_named(tmp_path, text, cause):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(JobError, match=rf"list\.csv: .*{cause}"):
        read_catalogue(tmp_path / "list.csv")
