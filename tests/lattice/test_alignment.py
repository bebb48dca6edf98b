from torchalign.lattice.alignment import spelt


def test_rows_stay_aligned_with_wide_blank_and_combining_symbols():
    kinds = "substitute", "delete", "insert", "substitute"
    alignment = spelt(3.0, kinds, ["漢", " ", "e"], ["k", "\u0301", "e"])
    assert str(alignment).splitlines() == ["漢 ␣ - e", "k  - ◌\u0301 e", "S  D I ="]
    assert alignment.links == [(0, 0), (2, 2)]
