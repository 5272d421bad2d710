import pytest

from emulator.scenario.workload import Ask
from emulator.traces.readers.tables import read_placement, read_requests
from emulator.traces.readers.traces import read_trace
from protocol.errors import BadInput
from tests.support.real import shared

ONE = "1.5 CONN a b up\n9 CONN b a down\n12 CONN a c up\n12 CONN a c down\n"
ONE_MEETINGS = [(1.5, 9, "a", "b"), (12, 12, "a", "c")]


@pytest.mark.parametrize(
    "text",
    [
        ONE,
        ONE.replace(" ", "\t").replace("\n", " \r\n"),
        ONE.replace(" ", ","),
        ONE.replace(" ", ";").replace(".", ","),
        ONE.replace(".", ","),
        ONE.upper().replace(" A", " a").replace(" B", " b").replace(" C ", " c "),
        "# by hand\nTime Event From To State\n\n" + ONE + "5 C M1 a b 100\n7 CONN c c up\n",
        "".join(reversed(ONE.splitlines(keepends=True))),
    ],
)
def test_a_trace_of_the_one_reads_the_same_however_it_was_saved(saved, text):
    assert read_trace(saved(text)).meetings == ONE_MEETINGS


def test_quotes_and_a_data_frames_floats_do_not_change_ids(saved):
    assert read_trace(saved('"40"\t"1.0"\t"2"\n')).meetings == [(20, 40, "1", "2")]


@pytest.mark.parametrize(
    "column", [("1.990", "10,5"), ("1,990", "10.5"), ("1990,000", "10,500"), ("1.990,0", "10,5")]
)
def test_a_column_shows_which_mark_is_its_decimal_one(saved, column):
    text = "time;node;content\n" + "".join(f"{time};a;b\n" for time in column)
    assert [ask.at_s for ask in read_requests(saved(text))] == [1990, 10.5]


def test_overlapping_and_unfinished_contacts(saved):
    rows = "1 CONN a b up\n2 CONN a b up\n3 CONN a b down\n4 CONN a b down\n5 CONN a c up\n9 CONN b c down\n"
    trace = read_trace(saved(rows))
    assert trace.meetings == [(1, 4, "a", "b"), (5, 9, "a", "c")]
    assert trace.notes == ("trace: left out 1 unmatched `down` row",)


def test_sociopatterns_samples_that_touch_are_one_contact(saved):
    trace = read_trace(saved("40\t1\t2\tMED\tADM\n60\t2\t1\tADM\tMED\n100\t1\t2\tMED\tADM\n"))
    assert trace.meetings == [(20, 60, "1", "2"), (80, 100, "1", "2")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no contacts"),
        ("just some words\n", "holds no contacts"),
        (ONE + "13 CONN a b sideways\n", "line 5: cannot read"),
        (ONE + "nan CONN a b up\n", "line 5: 'nan' is not a time"),
        ("n/a 1 2\n40 1 2\n", "line 1: 'n/a' is not a time"),
        ("1.020 1 2\n", "thousands separator"),
        ("20 1 2\n40 1\n", "line 2: cannot read"),
        ("1,2,30,7\n3,2,50,6\n", "line 1: cannot read"),
    ],
)
def test_a_broken_trace_names_the_line_and_the_cause(saved, text, cause):
    with pytest.raises(BadInput, match=cause):
        read_trace(saved(text))


@pytest.mark.parametrize(
    ("name", "nodes", "contacts", "days"),
    [
        ("mit.txt.gz", 96, 64_175, 154.6),
        ("workplace_InVS_tij.dat.zip", 92, 4_592, 11.4),
        ("workplace_InVS15_tij.dat.gz", 217, 33_751, 11.5),
        ("SFHH_tij.dat.gz", 403, 26_040, 1.3),
        ("hospital_lyon_contacts.dat.gz", 75, 14_037, 4.0),
    ],
)
def test_real_traces_have_their_known_counts(cli, name, nodes, contacts, days):
    info = cli("trace", "info", shared(f"traces/{name}"), "--json").json()
    assert (info["nodes"], info["contacts"], round(info["span_s"] / 86_400, 1)) == (nodes, contacts, days)


@pytest.mark.parametrize(
    "text",
    [
        'time,node,content\n1.5,n1,"Zoë, live"\n',
        "\ufeffsep=;\r\nRequests\r\n;;\r\n Content ;TIME;Node;\r\nZoë, live;1,5;n1;\r\n\r\n",
        ',time,node,content\n0,1.5,n1,"Zoe\u0308, live"',
        "time\tnode\tcontent\n1.5\tn1\tZoë, live\n".encode("utf-16"),
        "time;node;content\n1,5;n1;Zoë, live\n".encode("cp1252"),
    ],
)
def test_a_request_log_reads_the_same_however_it_was_saved(saved, text):
    assert read_requests(saved(text)) == [Ask(1.5, "n1", "Zoë, live")]


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_requests, "1,a,b\n", "no header with the columns time, node, content"),
        (read_requests, "time,node,content\n", "no rows"),
        (read_requests, "time,node,content\n1,,b\n", "line 2: the node is missing"),
        (read_requests, "time,node,content\n1,5,a,b\n", "line 2: more fields"),
        (read_requests, "time;node;content\n1,500;a;b\n", "thousands separator"),
        (read_placement, "node,content\na,../b\n", "line 2: '../b' cannot be a content name"),
        (read_placement, b"node,content\na,\x81\n", "line 2: .* save it as UTF-8"),
    ],
)
def test_a_broken_table_names_the_line_and_the_cause(saved, read, text, cause):
    with pytest.raises(BadInput, match=cause):
        read(saved(text))


def test_a_column_that_goes_unused_is_named_beside_those_that_are_read(saved, caplog):
    assert read_placement(saved(",node,content,Copies\n0,a,f,3\n")) == [("a", "f")]
    assert "'copies' went unused; the columns are node, content" in caplog.text
