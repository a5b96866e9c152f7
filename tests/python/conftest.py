import gc

import headfirst
import pytest


@pytest.fixture
def client():
    gc.collect()  # Earlier tests' arrays keep their regions, and Docker's /dev/shm has room for 3.
    with headfirst.serve(loan_seconds=2) as served:
        yield served
