"""The languages, tags, encodings and entities of TMX and XLIFF."""

import pytest

import torchalign as ta
from tests.data.formats.test_structured import SEGMENTED, sides, skipping, tmx, tu, xliff, xliff2
from tests.data.formats.test_structured import file as file
from tests.data.formats.test_structured import read as read


class TestTMX:
    def test_languages_in_any_order_case_and_region(self, read):
        units = tu(**{"fr-CA": "b", "EN_gb": "a"}), tu(**{"en-US": "c", "FR": "d"})
        old = tu(en="e", fr="f").replace("xml:lang", "lang")
        expected = [("a", "b"), ("c", "d"), ("e", "f")]
        assert read(tmx(*units, old, source="en-US")) == expected
        assert read(tmx(*units, old, source="fr"), columns=["EN", "fr"]) == expected
        assert read(tmx(*units, old, source="*all*")) == [x[::-1] for x in expected]

    def test_an_exact_code_wins(self, read):
        content = tmx(tu(**{"en-GB": "colour", "en": "color", "fr": "couleur"}))
        assert read(content, columns=["en", "fr"]) == [("color", "couleur")]
        assert read(content, columns=["en-gb", "en"]) == [("colour", "color")]
        content = tmx(tu(**{"en-GB": "colour", "en-US": "color"}), source="en-US")
        assert read(content) == [("color", "colour")]
        with pytest.raises(ta.InputError, match="line 3: this unit has both zh-cn and zh-tw"):
            read(tmx(tu(**{"en": "a", "zh-CN": "b", "zh-TW": "c"})), columns=["en", "zh"])

    @pytest.mark.parametrize("before", [0, 1500])
    def test_a_third_language_needs_a_choice(self, read, before):
        content = tmx(*[tu(en="a", fr="b")] * before, tu(en="c", fr="d", de="e"))
        with pytest.raises(ta.InputError, match=rf"line {before + 3}: .*\(en, fr, de\).*columns"):
            read(content)
        assert read(content, columns=["fr", "en"])[-1] == ("d", "c")

    def test_a_missing_or_repeated_language_is_counted(self, read, file):
        content = tmx(tu(en="a b"), tu(en="c", fr="d"), tu(fr="e"))
        with pytest.warns(ta.TorchalignWarning, match=r"lack a side.*\(2\): lines 3, 5"):
            assert read(content) == [("a b", ""), ("c", "d"), ("", "e")]
        with pytest.warns(ta.TorchalignWarning, match="lack a side"):
            assert read(tmx(tu(fr="b"), tu(en="c", fr="d"), source="*all*"))[1] == ("c", "d")
        with pytest.warns(ta.TorchalignWarning, match="lack a side"):
            assert ta.read(file(content), "dictionary") == [("c", "d", 1)]
        with pytest.warns(ta.TorchalignWarning, match=r"repeat a language.*\(1\)"):
            assert read(tmx(tu(en="a", fr="b", FR="c"))) == [("a", "b")]

    @pytest.mark.parametrize(
        ("markup", "text"),
        [
            ('<bpt i="1">&lt;b></bpt>W<ept i="1">&lt;/b></ept>ord', "Word"),
            ("one<ph>&lt;br/></ph>two.<ut>x</ut>Three", "one two. Three"),
            ("see <ph>{1}</ph> now<ph/>, (<ph/>too<ph/>)", "see now, (too)"),
            ("one<ept>&lt;/li></ept><bpt>&lt;li></bpt>two", "one two"),
            ('<it pos="end">}</it>a <hi>b <hi>c</hi></hi>d', "a b cd"),
            ("a<ph>&lt;img alt='<sub>cat</sub>'></ph>", "a"),
            ("\n  one \r\n\t two&#13;three&#9;four\n", "one two three four"),
            ("<![CDATA[<b>]]><!-- c -->&#233;&nbsp;&mine;", "<b>é\xa0A & B"),
        ],
    )
    def test_text_without_codes(self, read, markup, text):
        prolog = '<!DOCTYPE tmx SYSTEM "tmx14.dtd" [<!ENTITY mine "A &amp; B">]>'
        unit = tu(en=markup, fr="x").replace("<seg>", "<note>n</note><prop>p</prop><seg>")
        assert read(tmx(unit, prolog=prolog)) == [(text, "x")]

    def test_a_namespace_with_a_prefix(self, read):
        content = tmx(tu(en="a<ph>c</ph>", fr="b"), prolog="").replace("<", "<t:")
        content = content.replace("<t:/", "</t:").replace("version", 'xmlns:t="urn:t" version')
        assert read(content) == [("a", "b")]

    @pytest.mark.parametrize(
        ("declared", "actual"),
        [
            ("UTF-16", "utf-16-le"),
            ("UTF-16", "utf-16-be"),
            ("utf-16", "utf-8"),
            ("Shift_JIS", "shift_jis"),
            ("windows-1251", "cp1251"),
            ("windows-1251", "utf-8"),
        ],
    )
    def test_encodings(self, read, declared, actual):
        content = tmx(
            tu(en="yes", ru="да"), prolog=f"\n<?xml version='1.0' encoding='{declared}'?>"
        )
        assert read(content.encode(actual)) == [("yes", "да")]

    @pytest.mark.parametrize("bad", [b"\xe9", b"\x0b", b"&#x1F;", b"&#0;", b"&unknown;"])
    def test_a_bad_character_spoils_one_unit(self, file, read, bad):
        content = tmx(tu(en="a@", fr="b"), tu(en="c", fr="d")).encode().replace(b"@", bad)
        with pytest.raises(ta.InputError, match=r"line 3: .*(encoding=|not defined)"):
            read(content)
        assert skipping(file(content))[0] == [("", "", 3), ("c", "d", 4)]

    @pytest.mark.parametrize(
        ("content", "message"),
        [
            (tmx(prolog='<!DOCTYPE tmx [<!ENTITY a "a"><!ENTITY b "&a;&a;">]>'), "'b' is refused"),
            (tmx(prolog='<!DOCTYPE tmx [<!ENTITY b "&#38;a;">]>'), "'b' is refused"),
            (tmx(prolog=f'<!DOCTYPE tmx [<!ENTITY b "{"a" * 101}">]>'), "'b' is refused"),
            (tmx(prolog='<!DOCTYPE tmx [<!ENTITY a SYSTEM "other">]>'), "line 1: .*never read"),
            (tmx(tu(en="<hi>" * 200)), "line 3: .*nested more than 100"),
            (tmx(tu(en="a & b")), "line 3: this is not valid XML"),
            (tmx(tu(en="a", fr="b"))[:-9], "line 4: .*cut short"),
            (tmx(tu(en="a")), "only one language"),
            (tmx(), "has no units"),
            (tmx().replace("UTF-8", "klingon"), "unknown encoding 'klingon'"),
            ("<?xml version='1.0'?><html/>", "looks like XML"),
        ],
    )
    def test_refusals(self, read, content, message):
        with pytest.raises(ta.InputError, match=message):
            read(content)

    def test_a_dtd_is_not_read(self, file, read):
        dtd = file('<!ENTITY outside "text">', "tmx14.dtd")
        with pytest.raises(ta.InputError, match="&outside; is not defined"):
            read(tmx(tu(en="&outside;", fr="b"), prolog=f'<!DOCTYPE tmx SYSTEM "{dtd}">'))


class TestXLIFF:
    def test_segments_are_matched_by_id(self, read):
        whole = SEGMENTED.partition("<target>")[0] + "<target>Un, deux.</target>"
        expected = [("One.", "Un."), ("Two.", "Deux."), ("One. Two.", "Un, deux.")]
        assert read(xliff(SEGMENTED, whole)) == expected

    def test_only_the_translation_is_read(self, read):
        deleted = '<mrk mtype="x-sdl-deleted">mauvais</mrk><mrk mtype="x-sdl-added">bon</mrk>'
        content = xliff(
            sides('a <g id="1">b</g><x id="2"/>c<bx id="3"/>d', deleted) + "<note>n</note>",
            f"<source>e</source><alt-trans>{sides('f', 'g')}</alt-trans>",
            '<source><x id="1"/></source>',
            f"<source>h</source><mq:history>{sides('i', 'j')}</mq:history><target/>",
        )
        with pytest.warns(ta.TorchalignWarning, match=r"\(2\): lines 4, 6"):
            assert read(content) == [("a b cd", "bon"), ("e", ""), ("", ""), ("h", "")]

    def test_version_2(self, read):
        unit = (
            f"<mtc:matches><mtc:match>{sides('x', 'y')}</mtc:match></mtc:matches>"
            '<originalData><data id="d">&lt;br></data></originalData><segment>'
            + sides('<pc id="1">A</pc>n<ph id="2"/>ox', '<sm id="m"/>Un<cp hex="0009"/>bœuf')
            + "</segment><ignorable><source> </source></ignorable>"
            + f"<segment>{sides('b', 'c')}</segment>"
        )
        assert read(xliff2(unit)) == [("An ox", "Un bœuf"), ("b", "c")]

    def test_several_files(self, read):
        def with_file(source, target):
            other = f'</file><file source-language="{source}" target-language="{target}"><body>'
            other += f"<group><trans-unit>{sides('c', 'd')}</trans-unit></group></body></file>"
            return xliff(sides("a", "b")).replace("</file>", other)

        assert read(with_file("fr", "en")) == [("a", "b"), ("d", "c")]
        with pytest.raises(ta.InputError, match=r"3 languages \(en, fr, de\)"):
            read(with_file("en", "de"))
        with pytest.warns(ta.TorchalignWarning, match="lack a side"):
            assert read(with_file("en", "de"), columns=["en", "de"]) == [("a", ""), ("c", "d")]


def test_translate_toolkit_reads_the_same(read):
    units = tu(en="a &amp; <hi>b</hi>", fr="<![CDATA[<c>]]>"), tu(en="&#233;", fr="d")
    grouped = xliff(sides('a <g id="1">b</g>', "c"), sides("d", "e") + "<note>n</note>")
    for kind, content in ("tmx", tmx(*units)), ("xliff", grouped):
        store = getattr(pytest.importorskip(f"translate.storage.{kind}"), f"{kind}file")
        theirs = store.parsestring(content.encode()).units
        assert read(content) == [(x.source, x.target) for x in theirs]
