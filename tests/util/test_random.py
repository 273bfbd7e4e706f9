import random

import numpy as np
import pytest
import torch

import nsb
from nsb._util.random import stream


@pytest.mark.parametrize("uniform", [random.random, np.random.random, lambda: float(torch.rand(()))])
def test_a_laws_rows_follow_the_round_whichever_generator_it_uses(uniform):
    law = nsb.Law(lambda n: [uniform() for _ in range(n)], lambda rows: torch.zeros(len(rows)))

    def rows(number):
        with stream(0, "round", number):
            return law.sample(3).tolist()

    first = rows(0)
    uniform()  # the caller's own use of the generator
    assert rows(0) == first != rows(1)
