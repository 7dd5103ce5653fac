import threading
from types import SimpleNamespace

from hive.blobs.meters import Meters
from hive.client.session.package_sender import PackageSender
from hive.client.session.transfer_notices import TransferNotices
from hive.limits import MIB
from hive.packages import archive
from hive.packages.plan import Package, PackagePlan
from tasksupport._values import BlobFolder
from tests.client.test_transfer_notices import Clock
from tests.packages.made_up import install


def test_the_figure_moves_while_a_package_is_packed_and_while_one_piece_is_sent(
    tmp_path, monkeypatch
):
    files = {f"big/{name}.txt": name * MIB for name in "abcd"}
    package = Package("big", "1.0", str(install(tmp_path / "site", "big", files=files)))
    clock, meters, texts, pieces, unstored = Clock(), Meters(), [], [], set()
    started, pack = threading.Event(), archive.pack

    def slowly(files):
        started.wait()
        for file in files:
            clock.advance(2)
            yield file

    def write(piece):
        pieces.append(piece)
        unstored.add(piece.blob)

    monkeypatch.setattr(archive, "pack", lambda files, folder: pack(slowly(files), folder))
    (tmp_path / "blobs").mkdir()
    session = SimpleNamespace(
        call=lambda action: action(),
        notify=lambda notice: None,
        core=SimpleNamespace(world=clock),
        blobs=SimpleNamespace(pin=lambda *_: None),
        values=BlobFolder(tmp_path / "blobs"),
        uploads=TransferNotices(clock, meters, "sending data", lambda n: texts.append(n.text)),
    )
    meters.on_begin = lambda: None
    sender = PackageSender(
        session, PackagePlan("mine", "", installed=(package,)), write, unstored.copy
    )
    sender.send(["big"])
    started.set()
    sender.wait_until_queued()
    assert texts[-3:] == [f"packing packages: {done} MiB of 4 MiB" for done in (1, 2, 3)]

    texts.clear()
    (piece,) = pieces
    with meters.measuring(piece.blob, piece.size) as meter:
        for quarters in (1, 3):
            meter.done = piece.size * quarters // 4
            clock.advance(2)
    clock.advance(10)  # the hive has yet to say that it has stored the piece
    unstored.clear()
    clock.advance(2)
    sender.close()
    assert texts == [f"sending packages: {done} MiB of 4 MiB" for done in (1, 3)]
    assert clock.timers == []
