import math

import msgpack
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from opfd.bus.columns import array_length, encode, unpack_doubles

seeded = settings(derandomize=True, database=None, deadline=None)


@seeded
@given(st.lists(st.floats() | st.integers(-(2**63), 2**63 - 1), max_size=40), st.booleans())
def test_an_array_of_doubles_alone_reads_as_msgpack_reads_it(numbers, single):
    numbers = [x for x in numbers if not (single and 3e38 < abs(x) < math.inf)]
    packed = msgpack.packb(numbers, use_single_float=single)
    assert array_length(packed) == len(numbers)
    are_doubles = not single and {type(x) for x in numbers} == {float}
    expected = np.array(msgpack.unpackb(packed)) if are_doubles else None
    np.testing.assert_array_equal(unpack_doubles(packed, len(numbers)), expected)


def test_integers_that_are_as_long_as_doubles_are_not_taken_for_them():
    numbers = [1.5, 2**40, -(2**40)]
    assert unpack_doubles(msgpack.packb(numbers), 3) is None


def test_a_column_of_more_than_65535_values_reads():
    values = np.random.default_rng(0).normal(size=70_000)
    np.testing.assert_array_equal(unpack_doubles(msgpack.packb(values.tolist()), len(values)), values)


@seeded
@given(st.lists(st.floats(), max_size=40))
def test_a_column_is_sent_as_a_plain_array_with_nil_for_what_is_not_finite(values):
    sent = msgpack.unpackb(encode({"x": np.array(values, dtype=float)}))["x"]
    assert sent == [value if math.isfinite(value) else None for value in values]


@seeded
@given(st.lists(st.booleans(), max_size=40))
def test_states_are_sent_as_true_and_false(states):
    sent = msgpack.unpackb(encode(np.array(states, dtype=bool)))
    assert [(type(state), state) for state in sent] == [(bool, state) for state in states]
