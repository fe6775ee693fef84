"""Files that could be misread with no error: each is read rightly, or its fault is named."""

import io
import warnings

import numpy as np
import openpyxl
import pytest

from fedcp.common.errors import FedcpWarning, InputError
from fedcp.common.tables import read_site_tables, read_table
from fedcp.common.tables.roles import holds_numbers
from fedcp.common.tables.spellings import distinct_values

pytestmark = pytest.mark.filterwarnings("error::fedcp.common.errors.FedcpWarning")

DOSES = [1, 3, 2, 4, 4, 1, 2, 3, 1, 2, 4, 3]
WARDS = "".join(f"{'ew'[n % 2]},{dose},{10 * dose + n / 4}\n" for n, dose in enumerate(DOSES))


@pytest.mark.parametrize("pair", [("1", "1.0"), ("07", "7"), ("St. Éloi", "st eloi")])
def test_two_spellings_of_a_site(save, pair):
    with pytest.warns(FedcpWarning, match="count as two sites"):
        read_site_tables([save("site,target\n{},1\n{},2\n".format(*pair))])


def test_sites_that_only_look_alike(save):
    assert len(read_site_tables([save("site,target\n1-12,1\n11-2,2\n1.5,3\n15,4\n")])) == 4


@pytest.mark.parametrize("mark", ["N/A", "null", "?", "unknown", "NA"])
def test_a_missing_mark_as_a_site(save, mark):
    with pytest.raises((InputError, FedcpWarning), match=r"row 3.*missing"):
        read_site_tables([save(f"site,target\nOslo,1\n{mark},2\n")])


@pytest.mark.parametrize("name", ["part-0000{}", "export ({})", "scores_202{}"])
def test_the_parts_of_one_export(save, name):
    with pytest.warns(FedcpWarning, match="parts of one export"):
        read_site_tables([save("target\n1\n", f"{name.format(n)}.csv") for n in (1, 2)])


def test_numbered_sites_are_no_parts(save):
    assert len(read_site_tables([save("target\n1\n", f"site_00{n}.csv") for n in (1, 2)])) == 2


@pytest.mark.parametrize(
    ("above", "below", "named"),
    [
        (",mg,1000\n", "", "row 2 looks like a row of units"),
        ("", "All wards,30,316.5\n", "row 14 looks like a row of totals"),
        ("", "Overall,2.5,26.38\n", "row 14 looks like a summary"),
        ("", "Printed on Monday,,\n", "row 14 looks like a note"),
    ],
)
def test_a_row_that_is_no_case(save, above, below, named):
    assert len(read_table(save(f"ward,dose,target\n{WARDS}"))) == 12
    with pytest.warns(FedcpWarning, match=named):
        read_table(save(f"ward,dose,target\n{above}{WARDS}{below}"))


@pytest.mark.parametrize(
    "cells",
    [("$1,234.50", "-$7.00"), ("1.234,50 €", "-7,00 €"), ("CHF 1'234.50", "CHF -7")],
)
def test_currency_signs(save, cells):
    table = read_table(save("id\tprice\n1\t{}\n2\t{}\n".format(*cells)))
    assert table.is_numeric("price") and table.numbers("price").tolist() == [1234.5, -7]


def test_units_are_named_and_never_mixed(save):
    with pytest.warns(FedcpWarning, match="without their unit 'kg'"):
        assert read_table(save("id,mass\n1,2 kg\n2,3 kg\n")).numbers("mass").tolist() == [2, 3]
    with pytest.raises(InputError, match="'800 g' lacks the unit 'kg'"):
        read_table(save("id,mass\n1,2 kg\n2,3 kg\n3,800 g\n")).numbers("mass")


@pytest.mark.parametrize("height", ["2,5", "2,5 m"])
def test_thousands_beside_a_decimal_comma_far_down(save, height):
    plain = height.replace("2,5", "3")
    text = "height\trent\n" + f"{plain}\t987\n{plain}\t1.234\n" * 3000 + f"{height}\t987\n"
    with pytest.raises(InputError, match="decimals or thousands"):
        read_table(save(text)).numbers("rent")


def test_escaped_characters_in_a_workbook(save):
    book = openpyxl.Workbook()
    for row in (["site", "target_x000D_"], ["Oslo_x000D_", "1_x000D_"], ["Oslo", 2]):
        book.active.append(row)
    book.save(file := io.BytesIO())
    with warnings.catch_warnings(action="error"):
        sites = read_site_tables([save(file.getvalue())])
    assert np.array_equal(sites.pop("Oslo").numbers("target"), [1, 2]) and not sites


def test_codes_that_differ_in_a_last_zero_stay_apart():
    assert distinct_values(["1.1", "1.10", "1,1", "2", "2.0"]) == ["1,1", "1.10", "2"]


@pytest.mark.parametrize("slip", ["EAST", "east.", "\uff45ast"])
def test_two_spellings_of_a_category(save, slip):
    table = read_table(save(f"ward,grade,seen\neast,A,TRUE\nwest,A-,True\n{slip},A+,False\n"))
    with pytest.warns(FedcpWarning, match="holds both") as caught:
        assert not any(holds_numbers([table], column) for column in table.columns)
    assert len(caught) == 1
