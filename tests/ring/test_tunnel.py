from types import SimpleNamespace

from hive.ring.tunnel import Tunnels
from hive.wire.messages import Heartbeat, Welcome
from tests.sim.network import Host, Network


def test_a_late_answer_on_a_closed_tunnel_is_not_taken_for_a_new_tunnel():
    world, sent, accepted, heard = Host(Network(0), "m"), [], [], []
    via = SimpleNamespace(send=sent.append)
    listener = SimpleNamespace(
        on_message=lambda link, message: heard.append(message), on_loss=lambda link, loss: None
    )
    opener, target = (Tunnels(world, name, listener, accepted.append) for name in "ab")
    link = opener.open_to(via, "b")
    link.send(Heartbeat(3.0))
    target.on_tunnel(via, sent.pop(), None)
    link.close()
    accepted.pop().send(Welcome("b"))
    opener.on_tunnel(via, sent.pop(), None)
    assert not accepted and not opener.open
    assert heard == [Heartbeat(3.0)]
