"""Words and sentences of raw text."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchalign.data import segmentation
from torchalign.data.segmentation import lacks_spaces, split_words
from torchalign.errors import InputError

UNSPACED = [
    "我们|今天|去|北京|。",
    "私|は|昨日|コーヒー|を",
    "ผม|ชอบ|กิน|ข้าว|ผัด|มาก",
    "ខ្ញុំ|ស្រលាញ់|ភាសាខ្មែរ",
    "ຂ້ອຍ|ມັກ|ພາສາ|ລາວ|ຫຼາຍ",
    "ကျွန်တော်|မြန်မာ|စကားပြော|တယ်",
]
SPACED = [
    "l'|homme qu\u2019|il jusqu'|à dell'|anno d'|Alembert|'s",
    "do|n't I|'m should|n't|'ve John|\u2019s dogs|' '|hello|'",
    "Aujourd'hui O'Brien N'Djamena м'яч o'zbek İstanbul|'da",
    "3.14 1,000|, 1\xa0000,5 1\u202f000\u202f000 12:30 3rd 50|% $|5|.",
    "(|https://x.org/a_(b)?c=d|)|. a.b+c@d-e.com|, 去|www.a.com|北京",
    "U.S.A.|, e.g. wait|... a|--|b e|-|mail",
    "👨\u200d👩\u200d👧|👍🏽|🇫🇷|e\u0301te\u0301|! soft\xadhyphen می\u200cخواهم हिन्दी|।",  # noqa: RUF001
]
PIECES = [*"ab1'.@:-/( \t\n\xa0\u202f\u200e\u0301\ud800\0中😀ก。?\"A", "www.", "n't", "000", "Dr. "]
texts = st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.text()


@pytest.mark.parametrize("marked", UNSPACED + SPACED)
def test_words(marked):
    assert split_words(marked.replace("|", "")) == marked.replace(" ", "|").split("|")


def test_other_spaces_separate_words():
    assert split_words("«\u202fa\u202f»\u30005\xa0km\u200bb\u200e \ufeff") == [*"«a»5", "km", "b"]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(texts)
def test_words_are_the_text_in_order(text):
    end, dropped = 0, ""
    for word in split_words(text):
        start = text.index(word, end)
        assert word.strip() and not {*word} & {*" \t\n\r\v\f"}
        end, dropped = start + len(word), dropped + text[end:start]
    assert all(x.isspace() or x in segmentation._INVISIBLE for x in dropped + text[end:])


def test_threads_get_their_own_words():
    lines = [f"{k}{x}" * 9 for k in range(50) for x in UNSPACED]
    with ThreadPoolExecutor(4) as pool:
        assert [*pool.map(split_words, lines)] == [*map(split_words, lines)]


@pytest.mark.parametrize("marked", UNSPACED)
def test_only_unsplit_text_lacks_spaces(marked):
    assert lacks_spaces([marked.replace("|", "")] * 2 + ["", "Title"])
    assert not lacks_spaces([marked.replace("|", " ")])
    assert not lacks_spaces(marked.split("|"))
    assert not lacks_spaces([marked.replace("|", ""), *SPACED])


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "icu4py.breakers", None)
    segmentation.library.cache_clear()
    with pytest.raises(InputError, match=r"torchalign\[raw\]"):
        split_words("a")
    assert lacks_spaces(["我们今天去北京"]) and not lacks_spaces([])
