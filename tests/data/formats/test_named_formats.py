"""A format that the user names overrides the guess, on the command line and in Python."""

import pytest

import torchalign as ta
from tests.cli.conftest import run as run
from tests.data.formats.test_usual_files import file as file

pytestmark = pytest.mark.filterwarnings("ignore::torchalign.TorchalignWarning")
JSON = '{"text": "a"}'


@pytest.mark.parametrize(
    ("kind", "name", "text", "expected"),
    [
        ("lines", "plain", JSON, [JSON]),
        ("lines", "csv", '"a, b"\n"c"\n', ["a, b", "c"]),
        ("pairs", "tsv", "a ||| b\tc\n", [("a ||| b", "c")]),
        ("pairs", "bars", "17\ta ||| b\n", [("17\ta", "b")]),
        ("words", "plain", "Boeing 747\nAirbus 320\n", [("Boeing 747", 1), ("Airbus 320", 1)]),
        ("words", "counts", "a 1\na 2\n", [("a", 3)]),
        ("words", "hunspell", "house/MS\nmouse\n", [("house", 1), ("mouse", 1)]),
        ("pronunciations", "plain", "cat\t/kat/\n", [("cat", "/kat/")]),
        ("pronunciations", "ipa", "cat\tkat\n", [("cat", "k a t")]),
        ("pronunciations", "weighted", "cat 1 K AE T\n", [("cat", "K AE T")]),
        ("tagged", "conll2003", "Rome NNP PLACE\n", [[("Rome", "PLACE")]]),
    ],
)
def test_a_named_format_overrides_the_guess(file, kind, name, text, expected):
    path = file(text)
    assert ta.read(path, kind, input_format=name) == expected
    try:
        guessed = ta.read(path, kind)
    except ta.InputError:
        guessed = None
    assert guessed != expected


@pytest.mark.parametrize(
    ("kind", "text", "expected"),
    [
        ("dictionary", "dog\tchien\t0.5\n", [("dog", "chien", 0.5)]),
        ("sequences", ">a b\nAC\nGT\n", [("a", "ACGT")]),
        ("links", "0-1 2p3\n", [({(0, 1)}, {(0, 1), (2, 3)})]),
        ("tagged", "a\tX\n\n\nb\tY\n", [[("a", "X")], [("b", "Y")]]),
    ],
)
def test_python_reads_what_the_commands_read(file, kind, text, expected):
    assert ta.read(file(text), kind) == expected


def test_a_format_of_other_data_is_refused(file):
    with pytest.raises(ta.InputError, match=r"unknown format for .* 'hunspell'"):
        ta.read_corpus(file("a\tb\n"), input_format="hunspell")
    with pytest.raises(ta.InputError, match="not a table"):
        ta.read(file("0-0\n"), "links", header=True)


def test_an_unknown_keyword_is_named(file):
    path = file("a\tb\n")
    with pytest.raises(TypeError, match=r"argument 'colums'. Did you mean 'columns'"):
        ta.read(path, "pairs", colums=[2, 1])
    with pytest.raises(TypeError, match=r"argument 'tagset'. Choose from encoding, "):
        ta.read(path, "links", tagset="xpos")
    with pytest.raises(TypeError, match=r"argument 'skiplines'. Did you mean 'skip_lines'"):
        ta.read_transcripts(path, path, skiplines=1)


@pytest.mark.parametrize("odd", ["Our words", "```", "Total: twelve thousand"])
def test_one_odd_line_does_not_turn_counts_into_words(file, odd):
    with pytest.raises(ta.InputError, match=r"line 5.*input_format='plain'"):
        ta.read(file(f"a 5\nb 4\nc 3\nd 2\n{odd}\n"), "words")


def test_advice_names_a_flag_to_a_command_and_an_argument_to_python(file, run):
    path = file("1\ta\tb\n2\tc\td\n")
    with pytest.raises(ta.InputError, match=r"columns=\[2, 3\]") as caught:
        ta.read_corpus(path)
    assert "--" not in str(caught.value)
    assert len(ta.read_corpus(path, columns=[2, 3])) == 2
    assert "--columns 2,3" in run(f"distance {path}", fails=True).stderr


def test_the_flag_reaches_a_command(file, run):
    path = file("ab ||| c\tab ||| d\n")
    assert run(f"distance {path} --input-format tsv").stdout.split()[-1] == "1"


def test_gold_pronunciations_may_be_printed_ipa(file, run):
    gold = file("cat\t/kat/\nthe\t/ðə/, /ði/\n", "gold")
    predicted = file("cat\tk a t\nthe\tð i\n", "predicted")
    assert run(f"evaluate strings {gold} {predicted}").stdout.count("\t0.00") == 2
