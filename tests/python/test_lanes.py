import headfirst
import pytest


@pytest.mark.parametrize("lane", [True, False])
def test_a_client_chooses_its_transport(client, lane):
    client.zeros(1)
    assert client.stats().open_lanes == 1
    with headfirst.connect(lane=lane) as other:
        other.publish("numbers", other.array([1, 2]))
        assert client.open("numbers").tolist() == [1, 2]
        assert client.stats().open_lanes == 1 + lane


@pytest.mark.parametrize("no_lanes", [True, False])
def test_serve_takes_a_boolean_for_a_flag(no_lanes):
    with headfirst.serve(no_lanes=no_lanes) as client:
        assert client.array([1, 2]).sum() == 3
        assert client.stats().open_lanes == (0 if no_lanes else 1)
