"""A table that is damaged in any way is refused by name."""

import numpy as np
import pytest
from astropy.table import Table

from hpcsep.errors import HpcsepError
from hpcsep.io.tables import TRANSFER, read_table, write_table


@pytest.fixture
def path(tmp_path):
    columns = {
        "power": (np.array([0.123456, np.nan, 1 / 3], np.float32), "uK2 Mpc3", "kept"),
        "n": (np.arange(3), "", ""),
    }
    write_table(tmp_path / "t.ecsv", TRANSFER, columns, {"split": "half", "filters": {"b": 1e-7, "a": [1, None]}})
    return tmp_path / "t.ecsv"


@pytest.mark.parametrize(
    ("old", "new"),
    [("0.1234", "0.1235"), ("half", "hale"), ("uK2", "mK2"), ("checksum", "checksun"), ("nan 1\n", ""), ("{", "\0")],
)
def test_damage_is_refused(path, old, new):
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(HpcsepError, match=r"t\.ecsv"):
        read_table(path, TRANSFER)


def test_a_table_may_be_written_again_or_edited_on_purpose(path):
    table = Table.read(path)
    table.write(path, overwrite=True)
    assert read_table(path, TRANSFER).meta["split"] == "half"
    table["n"], table.meta["checksum"] = 7, "none"
    table.write(path, overwrite=True)
    assert read_table(path, TRANSFER)["n"][0] == 7
