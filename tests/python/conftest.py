import headfirst
import pytest


@pytest.fixture
def client():
    with headfirst.serve(loan_seconds=2) as served:
        yield served
