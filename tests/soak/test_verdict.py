from .verdict import Trend


def test_warming_up_and_a_spike_are_level():
    values = [min(10 * step, 100) for step in range(30)]
    values[25] = 500
    assert Trend.of(values, noise=2).is_level


def test_a_steady_leak_is_not():
    assert not Trend.of([100 + step for step in range(30)], noise=2).is_level
