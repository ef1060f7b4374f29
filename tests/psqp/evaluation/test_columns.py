"""Formulas on blocks of entries, against the same formulas on whole arrays."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from psqp.evaluation.columns import in_blocks


@pytest.mark.parametrize("shape", [(3, 4), (100_001,), (3, 50_001), (1500, 1500), (40_000, 1)])
def test_blocks_change_no_result(shape):
    def formula(entries, of_rows, of_columns, number):
        values = entries * of_rows + of_columns / number
        return values, values > 1

    draw = np.random.default_rng(0).random
    arrays = draw(shape), draw(shape[-1]), draw((*shape[:-1], 1)), 3.0
    for found, expected in zip(in_blocks(formula)(*arrays), formula(*arrays), strict=True):
        assert_array_equal(found, expected, strict=True)
    assert_array_equal(in_blocks(np.subtract)(*arrays[:2]), arrays[0] - arrays[1])
