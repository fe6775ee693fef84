"""Sites, classes, persons and features, as a table gives them."""

import numpy as np
import pytest

from fedcp.common.errors import FedcpWarning, InputError
from fedcp.common.tables import ReadOptions, cases_from, read_site_cases, read_table
from fedcp.common.tables.mixes import label_counts_from

TARGETS = "target,prediction\n1,2\n"


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (["NA", "None"], ["NA", "None"]),
        (["007", "7"], ["007", "7"]),
        (["2", "10"], ["2.0", "10"]),
        (["1.0", "2.0"], ["1", '"2,0"']),
        (["0", "10"], ["0.000000000000000000e+00", "1.000000000000000000e+01"]),
        (["0", "1"], ["FALSE", "True"]),
        (["A", "a"], ["A", "a"]),
        (["label", "target"], ["label", "target"]),
    ],
)
def test_labels_match_classes_by_value(read, names, labels):
    text = f"p_{names[1]},p_{names[0]},label\n0.25,0.75,{labels[0]}\n1,0,{labels[1]}\n"
    assert read(text) == {"cases": ([[0.75, 0.25], [0, 1]], names)}


def test_class_without_rows_keeps_its_column(save):
    cases = cases_from(read_table(save("LABEL,P_CAT,P_DOG,P_EEL\ncat,1,0,0\ndog,0,1,0\n")))
    assert cases.classes == ("cat", "dog", "eel")


def test_columns_are_matched_to_given_classes_by_name(save):
    table = read_table(save("p_a,P_B\n0.25,0.75\n"))
    assert cases_from(table, classes=["b", "a"], need_truth=False).outputs.tolist() == [
        [0.75, 0.25]
    ]
    with pytest.raises(InputError, match="no column 'p_c'"):
        cases_from(table, classes=["a", "b", "c"], need_truth=False)
    with pytest.raises(InputError, match="'P_B' matches none of the classes"):
        cases_from(table, classes=["a", "c"], need_truth=False)


def test_kind_follows_the_columns(read):
    assert read("upper,lower,target\n3,1,2\n") == {"cases": ([[1, 3]], [2])}
    assert read("target,prediction,p_value,p_wave\n1,2,0.5,0.5\n") == {"cases": ([[2]], [1])}
    both = "label,p_a,p_b,y,prediction\na,1,0,3,4\n"
    assert read(both) == {"cases": ([[1, 0]], ["a"])}
    assert read(both, target="y") == {"cases": ([[4]], [3])}


def test_each_file_without_a_site_column_is_a_site(save):
    files = [save(TARGETS, "Oslo.csv.gz"), save("prediction;target\n2;1", "Bern.txt")]
    assert list(read_site_cases(files)) == ["Bern", "Oslo"]
    with pytest.raises(InputError, match="given twice"):
        read_site_cases([*files, files[0]])
    with pytest.raises(InputError, match="both hold a site called 'Oslo'"):
        read_site_cases([*files, save(TARGETS, "Oslo.tsv")])


def test_site_names_are_text(read):
    text = "site,target,prediction\nNA,1,2\n007,1,2\n7,1,2\n"
    assert list(read(text)) == ["007", "7", "NA"]


def test_doubtful_sites_are_pointed_out(read):
    with pytest.warns(FedcpWarning, match="row 3: 'oslo' and 'Oslo' count as two sites"):
        read("site,target,prediction\nOslo,1,2\noslo,1,2\n")
    with pytest.warns(FedcpWarning, match="'Site ID' names the sites.*--site-column"):
        read("Site ID,target,prediction\nOslo,1,2\nBern,1,2\n")


def test_persons(save):
    def persons(*names):
        text = "who,target,prediction\n" + "".join(f"{name},1,2\n" for name in names)
        return cases_from(read_table(save(text)), ReadOptions(person="Who")).persons.tolist()

    assert persons("007", "7", " 007") == [0, 1, 0]
    with pytest.raises(InputError, match="row 3, column 'who': the cell is empty"):
        persons("a", "")
    with pytest.warns(FedcpWarning, match="row 3, column 'who': all rows with 'NA'"):
        persons("a", "NA")


def test_features(save):
    rows = "".join(f"{i},{'MF'[i % 2]},{i}.5,{i}\n" for i in range(9))
    table = read_table(save(f"n,sex,weight,typo\n{rows}9,,NA,1O\n"))
    assert [table.is_numeric(column) for column in table.columns] == [True, False, True, True]
    last = table.take([8, 9])
    np.testing.assert_array_equal(last.numbers("weight", allow_missing=True), [8.5, np.nan])
    codes, names = last.categories("sex")
    assert (codes.tolist(), names) == ([1, 0], ["", "M"])
    with pytest.raises(InputError, match="row 11, column 'typo': '1O'"):
        last.numbers("typo", allow_missing=True)


def test_single_column(save):
    assert read_table(save("Errors\n\nscore\n1,5\n2,25\n\n")).numbers("score").tolist() == [
        1.5,
        2.25,
    ]
    with pytest.raises(InputError, match="row 3, column 'score': the cell is empty"):
        read_table(save("score\n1\n\n2\n")).numbers("score")


def test_label_counts(save):
    def counts(text):
        return label_counts_from(read_table(save(text)), ReadOptions(), ["a", "b", "c"]).tolist()

    assert counts("label,Count\nb,30\na,5\nb,1\n") == [5, 31, 0]
    assert counts("label,age\nb,30\na,5\nb,1\n") == [1, 2, 0]
    for bad in ("-1", "0.5", "1e+300"):
        with pytest.raises(InputError, match=r"row 2: the count \S+ is not a number of cases"):
            counts(f"label,count\na,{bad}\n")
    with pytest.raises(InputError, match=r"beside 'n'.*call it 'count'"):
        counts("site,label,n\nOslo,a,30\nOslo,b,5\n")


def test_data_that_resemble_column_names_stay_data(save):
    table = read_table(save("patient,lobe,size\nP_01,upper,2\nP_02,lower,3\n"))
    assert table.numbers("size").tolist() == [2, 3]
