"""The names that programs may rely on."""

import torchalign as ta


def test_only_public_names_are_listed_and_all_of_them_load():
    assert {*dir(ta)} == {*ta.__all__, "__version__"}
    assert dir(ta.nn) == ["NeuralEditLoss", "SoftDTWLoss", "SoftEditDistanceLoss"]
    assert all(getattr(ta, name).__doc__ for name in ta.__all__)
