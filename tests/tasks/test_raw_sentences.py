"""Sentences of raw documents."""

import copy
import textwrap
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchalign as ta
from torchalign.tasks.sentences.paragraphs import are_sentences

MARKED = [
    (
        "en",
        "😀 Dr. Roy met J. K. Rowling at 3.15 in the U.S. Senate. |It rained... |So did I. |Go.",
    ),
    ("en", '"Stop! |Go home." |He left. |"Why?" she asked. |See x.org/a?B=c (Fig. 3). |No.'),
    ("en-GB", "Give me that, and tell me. |Then go. |1. First do this. |2. Then No. 5 is next."),
    ("de", "Am 3. Mai kam z. B. Prof. Müller. |Im 19. Jahrhundert war es 1850. |„Geh!“ |Er ging."),
    ("de", "Es kostet ca. 30 Franken, vgl. Meier. |Er ist 8848 m hoch. |»Ja.« |»Nein.«"),
    ("fr", "« Viens ! |Vite. » |M. Dupont partit. |— Oui ? |— Non, dit-il… |Mme. Roy rit."),
    ("es", "El Sr. Ruiz llegó. |¿Qué pasa? |¡Nada!"),
    ("hu", "1984. április 4. volt. |A XX. században élt. |— Jó? — kérdezte."),
    ("ru", "Это А. С. Пушкин, см. рис. 2 ниже. |Он жил на ул. Мойки. |Да."),  # noqa: RUF001
    (None, "他说：“你好。|我走了！”|她笑了。|“好吗？”|价格是3.5元。"),  # noqa: RUF001
    (None, "「行こう。」と言った。|はい。"),
    (None, "यह घर है। |वह पेड़ है।"),
    (None, "ما هذا؟ |هذا كتاب."),
    (None, "Τι κάνεις; |Καλά."),  # noqa: RUF001
    (None, "네. |알겠습니다."),
    (None, "ეს სახლია. |ის ხეა."),
    (None, "วันนี้อากาศดีมากและผมอยากออกไปเดินเล่นที่สวนสาธารณะ |แต่ผมต้องทำงาน ให้เสร็จก่อนตอนเย็น"),
    ("no such language", "it is all in lower case. |it still has ends."),
]
STORY = [
    ["The well-known guide came to Nepal in 1956.", "It rained for 40 days.", "Nobody waited."],
    ["He climbed alone, and came back down after a week of storms.", "Was it worth it?"],
]


@pytest.mark.parametrize(("language", "marked"), MARKED)
def test_boundaries(language, marked):
    text = marked.replace("|", "")
    found = ta.split_sentences(text, language)
    assert found == [x.strip() for x in marked.split("|")] == [text[x.start : x.end] for x in found]


@pytest.mark.parametrize("width", [15, 30, 45, 72, 500])
@pytest.mark.parametrize("between", ["\n\n", "\r\n \r\n", "\n<p>\n", "\n    "])
def test_layouts_give_the_same_sentences(width, between):
    text = between.join(textwrap.fill(" ".join(x), width) for x in [["A Title"], *STORY])
    found = copy.deepcopy(ta.split_sentences(text))
    expected = [(0, "A Title"), *((k, y) for k, x in enumerate(STORY, 1) for y in x)]
    assert [(x.paragraph, x) for x in found] == expected
    assert all("".join(text[x.start : x.end].split()) == x.replace(" ", "") for x in found)


def test_wrapping_adds_no_space_to_chinese():
    sentences = ["那天晚上我们都没有走掉。", "他说，“这里的雨已经下了很久。”"] * 3  # noqa: RUF001
    assert ta.split_sentences(textwrap.fill("".join(sentences), 10)) == sentences


def test_headings_are_not_taken_for_wrapped_text():
    lines = ["Open the file", "Save the file", "Close the file", "Print the file", "Quit at once"]
    assert ta.split_sentences("\n".join(lines)) == lines


PIECES = [
    *'.!?。…"“”»( \t\n\r\u2028\xa0\ud800\0-1中😀',
    "Word",
    "word",
    "Dr",
    "\n\n",
    ". ",
    "กินข้าว",
]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_no_text_is_lost(text):
    end = 0
    for sentence in ta.split_sentences(text):
        assert sentence == sentence.strip() != "" and sentence.start >= end
        assert not text[end : sentence.start].strip()
        assert "".join(text[sentence.start : sentence.end].split()) == "".join(sentence.split())
        end = sentence.end
    assert not text[end:].strip()


def test_paragraphs_are_evidence_as_blank_lines_are():
    def confidences(source, target):
        beads = ta.align_sentences(source, target)
        return [x.confidence for x in beads if all(source[k] for k in x.source)]

    sentences = ta.split_sentences("\n".join(map(" ".join, STORY)))
    marked, plain = [*STORY[0], "", *STORY[1]], [*map(str, sentences)]
    assert confidences(sentences, sentences) == confidences(marked, marked)
    assert confidences(sentences, sentences) != confidences(plain, plain)


@pytest.mark.parametrize(
    "lines",
    [
        [" ".join(STORY[0])],
        ["他来了。天在下雨。没有人等他。"],
        textwrap.wrap(" ".join(STORY[0] + STORY[1]), 50),
        [*STORY[0] * 50, " ".join(STORY[0] * 3)],
    ],
)
def test_unsplit_text_gets_a_warning(lines):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ta.align_sentences(lines, STORY[0], method="length")
    assert "of the source seem to hold several" in str(caught[0].message)
    assert "split_sentences" in str(caught[0].message)


def test_ordinary_files_get_no_warning(data):
    paths = [*data.glob("sentences/*/*.??")]
    assert paths and all(are_sentences(x.read_text("utf-8").splitlines()) for x in paths)
