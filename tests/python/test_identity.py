"""What names a block in one region is refused in another, however alike the two are."""

import pickle
import shutil
from multiprocessing.reduction import ForkingPickler

import headfirst
import pytest


def test_a_restart_keeps_the_identity(start, daemon):
    with headfirst.connect(daemon.dir) as client:
        array = client.array([1, 2])
        sent = pickle.dumps(headfirst.ref(array))
        daemon.kill()
        start()
        with headfirst.connect(daemon.dir) as later:
            assert later._region == client._region
        assert pickle.loads(sent).tolist() == [1, 2]


@pytest.mark.parametrize("kind", ["ref", "loan", "client", "queue", "receipt"])
def test_a_region_with_the_same_path_and_inode_is_another(start, shm, kind):
    def in_a_new_region():
        daemon = start("--size", "1M")
        client = headfirst.connect(daemon.dir)
        array = client.zeros(4)
        make = {"ref": lambda: headfirst.ref(array), "loan": lambda: array,
                "client": lambda: client, "queue": lambda: client.queue("items"),
                "receipt": lambda: client.transfer(array, owner_id=client.identify().id)}
        return daemon, client, array, bytes(ForkingPickler.dumps(make[kind]()))

    daemon, client, array, sent = in_a_new_region()
    first_inode = client._region[1]
    client.close()
    del array
    daemon.kill()
    shutil.rmtree(daemon.dir)
    daemon, client, array, _ = in_a_new_region()
    as_on_another_host = sent.replace(pickle.dumps(first_inode, 2)[2:-1],
                                      pickle.dumps(client._region[1], 2)[2:-1])
    with client, pytest.raises(KeyError, match="another|gone"):
        client.adopt(pickle.loads(sent)) if kind == "receipt" else pickle.loads(as_on_another_host)
