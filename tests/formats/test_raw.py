import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ofcjax.errors import InputError
from ofcjax.grid.admittance import admittance_matrix
from ofcjax.grid.case import bus_load
from ofcjax.grid.powerflow import solve_power_flow
from tests.formats.support import RAW, M, assert_same, edit, load, with_records

FIXED_SHUNT = "3,'1',1,1.0,12.0\n0 / END OF FIXED SHUNT DATA\n"
TRANSFORMER = RAW[RAW.index("1,3,0,'1'") : RAW.index("0 / END OF TRANSFORMER")]


def in_version(version):
    """The tidy file in another version, with the bus's 12 Mvar in a switched shunt."""
    text = edit(RAW, " 33,", f" {version},", "1.0,12.0", "1.0,0")
    if version <= 30:
        text = edit(
            text, "3,1,1,1,1.02", "3,0,0,1,1,1.02", "2,1,1,1,1.0", "2,0,0,1,1,1.0", "1,1,1,1,1.0", "1,1,0,1,1,1.0"
        )
        text = edit(text, FIXED_SHUNT.replace("12.0", "0"), "", "0 / END OF SWITCHED SHUNT DATA\n", "")
        text = edit(text, "0 / END OF IMPEDANCE", "0 / END OF SWITCHED SHUNT DATA\n0 / END OF IMPEDANCE")
    if version >= 34:
        text = edit(text, "0.04,0,0,0,", "0.04,'A-B'," + "9," * 12, "0.12,0,0,0,0,", "0.12,0,''," + "9," * 12)
        text = edit(text, "3.0,0,0,0,", "3.0," + "9," * 12, "1,3,0,", "0 / END OF SWITCHING DEVICE DATA\n1,3,0,")
        text = "@!IC,SBASE,REV\n" + edit(text, "1,'NORTH'", "GENERAL, THRSHZ=0.0001\n0 / END\n@! I,'NAME'\n1,'NORTH'")
    if version >= 35:
        text = edit(text, "1.02,0,120", "1.02,0,0,120", "1.01,0,90", "1.01,0,0,90", "0,0,1.1,", "0,0,0,1.1,")
    if version == 36:
        text = edit(text, "SHUNT DATA\n", "SHUNT DATA, BEGIN VOLTAGE DROOP CONTROL DATA\n0\n")
        text = edit(text, "GENERATOR DATA\n", "GENERATOR DATA\n'SET 1','breakers',100,120\n0\n")
    shunts = {29: "3,1,1.1,.9,0,''", 30: "3,1,1.1,.9,0,100,''", 32: "3,1,0,1,1.1,.9,0,100,''"}
    shunts[35] = "3,'1',1,0,1,1.1,.9,0,0,100,''"
    return with_records(text, "SWITCHED SHUNT", shunts[max(v for v in shunts if v <= version)] + ",12.0,2,6.0")


def test_the_tidy_file_is_the_matpower_case(tmp_path):
    case = load(tmp_path, RAW)
    assert_same(case, load(tmp_path, M), but=["source_impedance", "cost_a", "cost_b"])
    assert_allclose(case.generators.source_impedance, [0.25j, 0.3j])
    assert (case.frequency_hz, case.solved, case.warnings) == (50, False, ())


SAME = {
    "no comments": re.sub(" /.*", "", RAW),
    "no closing Q": edit(RAW, "Q\n", ""),
    "early Q": RAW[: RAW.index("0 / END OF TRANSFORMER")] + "Q",
    "blanks": RAW.replace(",", "  "),
    "mixed separators": RAW.replace(",0,", " 0\t,").replace("',", "' "),
    "double quotes": RAW.replace("'", '"'),
    "comments": edit(RAW, "30.0,0,0,0,0,1,1", "30.0 // the town's, 5\n@! I, 'ID\n\n/ 3,'2',1,1,1,9"),
    "defaults": edit(RAW, "115.0,1,1,1,1,1.0,0.0", "115.0", "2,'1',1,1,1,20.0", "2,,,,,20.0", "\n1.0,0\n", "\n\n"),
    "reals for integers": edit(RAW, "230.0,3,", "230.0,3.000,", "2,3,'1'", "2.000,3.,'1'"),
    "metered end": edit(RAW, "2,3,'1'", "2,-3,'1'"),
    "out of service": with_records(
        with_records(RAW, "LOAD", "3,'2',0,1,1,50"), "GENERATOR", "3,'1',9" + "," * 12 + "0"
    ),
    "version in a comment": edit(in_version(30), ", 30, 0, 1, 50.0 / the", " / PSS(tm)E-30 the"),
    "ratio in kV": edit(RAW, "'1',1,1,1,0,0,2", "'1',2,1,1,0,0,2", "1.05,0,", "241.5,0,", "\n1.0,0\n", "\n115,0\n"),
    "ratio on NOMV": edit(RAW, "'1',1,1,1,0,0,2", "'1',3,1,1,0,0,2", "1.05,0,", "1.0,241.5,"),
    "ratio at both ends": edit(RAW, "0,0.2,100", "0,0.05,100", "1.05,0,", "2.1,0,", "\n1.0,0\n", "\n2.0,0\n"),
    "own base": edit(RAW, "'1',1,1,1,0,0,2", "'1',1,2,1,0,0,2", "0,0.2,100.0", "0,0.1,50"),
    "correction table": with_records(
        edit(RAW, "0,0.2,100", "0,0.1,100", "33,0\n", "33,4\n"), "IMPEDANCE CORRECTION", "4,0.9,1.25,1.1,2.25,0,0"
    ),
    "correction by angle": with_records(
        edit(in_version(35), "0,0.2,100", "0,0.1,100", "33,0\n", "33,4\n"),
        "IMPEDANCE CORRECTION",
        "4, -9,1,0, -8,1,0, -7,1,0, -6,1,0, -5,1,0, -3,1,0\n0.0,1,0, 6,3,0, 0,0,0",
    ),
    "distributed generation": edit(in_version(34), "90.0,30.0,0,0,0,0,1,1", "95,32,0,0,0,0,1,1,0,5,2,1"),
    "substations": edit(in_version(35), "Q\n", "1,'S',0,0,0.1\n1,'N',1,1\n0\n0\n0\n0\nQ\n"),
    "version 36 with no comments": re.sub(" /.*", "", in_version(36)),
    "version 36 without its new sections": edit(in_version(35), " 35,", " 36,"),
    "version 36 with interfaces": edit(in_version(36), "Q\n", "'RES','homes'\n0\n'NORTH',1\n0\n0\n0\nQ\n"),
} | {f"version {version}": in_version(version) for version in range(29, 37)}


@pytest.mark.parametrize("form", SAME)
def test_other_forms_of_the_same_case(tmp_path, form):
    assert_same(load(tmp_path, SAME[form]), load(tmp_path, RAW))


def test_version_23(tmp_path):
    buses = (
        "1,3,0,0,0,0,1,1.02,0,'NORTH',230,1\n2,2,20,5,0,0,1,1.0,0,'SOUTH',230,1\n3,1,90,30,1,12,1,1.0,0,'TOWN',115,1\n"
    )
    generators = RAW[RAW.index("1,'1',50.0") : RAW.index("0 / END OF GENERATOR")]
    branches = "1,2,1,.01,.08,.04\n2,3,1,.02,.12\n1,3,1,0,.2,0,0,0,0,1.05,3\n"
    assert_same(load(tmp_path, f"0 100.0\n\n\n{buses}0\n{generators}0\n{branches}0\nQ"), load(tmp_path, RAW))


@pytest.mark.parametrize("name", ["A, B", "A/B 1", "O'HARE", "ST JOHN'S 2", "L' ILE", 'THE "A"'])
def test_names_are_kept_whole(tmp_path, name):
    case = load(tmp_path, edit(RAW, "TOWN", name + "  "))
    assert case.buses.name[2] == name
    assert_same(case, load(tmp_path, RAW), but=["name"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (edit(RAW, "three buses\nnot solved\n", ""), "line 2: .* title lines"),
        (edit(RAW, "not solved\n", ""), "line 3: .* title lines"),
        (RAW.partition("solved\n")[2], "line 1: .* first line is missing"),
        (edit(RAW, " 33,", " 37,"), "line 1: RAW version 37 is not supported"),
        (edit(RAW, "230.0,2,", "230.0,1.5,"), "line 5: .* IDE is '1.5', but must be a whole number"),
        (edit(RAW, "90.0,30.0", "9O.0,30.0"), "line 9: .* PL is '9O.0'"),
        (edit(RAW, "'TOWN'", "'TOWN"), "line 6: a quote is not closed"),
        (edit(RAW, FIXED_SHUNT, ""), "line 13: this ends the generator data"),
        (edit(in_version(34), " 34,", " 33,"), "The version is wrong"),
        (edit(RAW, "2,3,'1'", "2,8,'1'"), "line 17: bus 8 is not in the bus data"),
        (edit(RAW, "2,'1',60.0", "1,'1',60.0"), "line 14: bus 1 has two generators"),
        (edit(RAW, "\n1.0,0\n", "\n"), "line 19: .* cut short"),
        (RAW[: RAW.index("0 / END OF BRANCH")], "line 17: .* cut short"),
        (edit(RAW, "33,0\n", "33,4\n"), "line 21: .* table 4 is not in the file"),
    ],
    ids=lambda value: value[:25],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_load_and_no_load_losses(tmp_path):
    # On 50 MVA: 1.5 MW of load loss is R = 0.03, and 0.15 MW at no load is G = 0.003.
    text = edit(RAW, "'1',1,1,1,0,0,2", "'1',1,3,2,150000,0.005,2", "0,0.2,100.0", "1.5e6,0.05,50")
    plain = edit(RAW, "'1',1,1,1,0,0,2", "'1',1,1,1,0.0015,-0.002,2", "0,0.2,100.0", "0.06,0.08,100")
    case = load(tmp_path, text)
    assert_same(case, load(tmp_path, plain))
    assert_allclose([case.branches.impedance[2], case.branches.from_shunt[2]], [0.06 + 0.08j, 0.0015 - 0.002j])


@pytest.mark.parametrize(("status", "closed"), [(1, [1, 1, 1]), (2, [1, 0, 1]), (3, [1, 1, 0]), (4, [0, 1, 1])])
def test_three_windings(tmp_path, status, closed):
    record = f"1,2,3,'T',2,2,1,0,0,2,'',{status}\n0,.15,50,0,.5,100,0,.1,25\n253,0,0\n230\n115,0,30\n"
    case = load(tmp_path, edit(RAW, TRANSFORMER, record))
    assert case.buses.number.tolist() == [1, 2, 3, 11]
    assert_allclose(case.branches.impedance[2:], [0.1j, 0.2j, 0.3j])
    assert_allclose(case.branches.tap[2:], [1.1, 1, np.exp(1j * np.pi / 6)])
    assert (case.branches.from_bus[2:].tolist(), case.branches.closed[2:].tolist()) == ([0, 1, 2], closed)


def test_switching_devices_and_line_shunts(tmp_path):
    text = with_records(
        in_version(34), "SWITCHING DEVICE", "1,2,'@1',0.001," + "0," * 12 + "1\n2,3,'@1',,,,,,,,,,,,,,0"
    )
    text = edit(text, "9,0,0,0,0,1", "9,0.1,0.2,0.3,0.4,1")
    change = admittance_matrix(load(tmp_path, text)) - admittance_matrix(load(tmp_path, RAW))
    assert_allclose(change.toarray()[:2, :2], [[0.1 - 999.8j, 1000j], [1000j, 0.3 - 999.6j]])


def test_a_switching_device_of_version_36_names_its_ratings(tmp_path):
    text = with_records(in_version(36), "SWITCHING DEVICE", "1,2,'@1',0.001,'SET 1',0,1\n2,3,'@1',0.001,'',1,0")
    assert load(tmp_path, text).branches.closed.tolist() == [True, True, False, True, True]


def test_loads_of_constant_power_current_and_admittance(tmp_path):
    buses = load(tmp_path, edit(RAW, "90.0,30.0,0,0,0,0", "10,0,20,0,30,-20")).buses
    assert_allclose(100 * bus_load(buses, np.full(3, 0.9))[2], 10 + 20 * 0.9 + 30 * 0.81 + 20j * 0.81)


DEVICES = {
    "TWO-TERMINAL DC": "'DC',1,5,0,500\n2,1,20,10\n3,1,20,10",
    "VSC DC": "'V',1,0.7\n2,1,1\n3,2,1",
    "MULTI-TERMINAL DC": "'M',2,2,1,1\n2,4\n3,4\n1,2\n2,3\n1,2,'1',1,5",
    "FACTS": "'F',2,3,1",
    "GNE": "'G','model',2,2,3,1,1,0\n0,1,2\n0.0\n0",
    "INDUCTION MACHINE": "2,'1',1\n3,'1',1",
}


@pytest.mark.parametrize("section", DEVICES)
def test_devices_that_are_not_modelled_are_read_whole_and_reported(tmp_path, section):
    case = load(tmp_path, with_records(in_version(33), section, DEVICES[section]))
    assert_same(case, load(tmp_path, RAW))
    assert [warning.upper() for warning in case.warnings] == [f"{section} DEVICES AT BUSES 2, 3 ARE LEFT OUT"]


SOLVED = """0,100,33
30 degrees across X = 1 carry 50 MW and take 13.397 Mvar at each end.
Bus 2 holds 1.0 p.u., not its VS, and a DC line takes 30 MW from bus 1.
1,'',230,3,1,1,1,1.0,0
2,'',230,2,1,1,1,1.0,30
0
1,'1',1,1,1,60,0
0
0
1,'1',40,13.397
2,'A',20,10,,,1.05
2,'B',30,3.397,,,1.05
0
1,2,'1',0,1
0
0
0
'DC',1
1
7
Q"""


def test_a_solved_file_starts_from_its_stored_point(tmp_path):
    case = load(tmp_path, SOLVED)
    flow = solve_power_flow(case)
    assert_allclose(flow.voltage, [1, np.exp(1j * np.pi / 6)], atol=1e-9)
    assert_allclose(flow.generation, [0.4 + 0.13397j, 0.2 + 0.1j, 0.3 + 0.03397j], atol=1e-5)
    assert_allclose(case.buses.load_power[0], 0.9, atol=1e-5)
    assert "held at the power" in case.warnings[0]


def test_a_file_that_is_not_solved_holds_its_set_points(tmp_path):
    case = load(tmp_path, edit(SOLVED, "1.0,30", "1.0,10"))
    assert_allclose(abs(solve_power_flow(case).voltage), [1, 1.05])
