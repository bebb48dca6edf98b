from torchalign.lattice.alignment import Alignment


def test_rows_stay_aligned_with_wide_blank_and_combining_symbols():
    steps = [(1, 1), (1, 0), (0, 1), (1, 1), (0, 0)]
    alignment = Alignment.from_steps(3.0, steps, ["漢", " ", "e"], ["k", "\u0301", "e"])
    assert str(alignment).splitlines() == ["漢 ␣ - e", "k  - ◌\u0301 e", "S  D I ="]
    assert alignment.links == [(0, 0), (2, 2)]
