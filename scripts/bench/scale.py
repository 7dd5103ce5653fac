"""Counts messages and repair time in the simulator, for hives larger than one machine can run.

python scripts/bench/scale.py
"""

import logging
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

from tests.sim.machines import SimHive
from tests.sim.programs import Program

SIZES = ((10, 2), (100, 8), (1000, 8), (1000, 64))
TASKS_PER_DRONE = 10


def measure(drones, overlords):
    hive = SimHive(seed=0, dead_after=5.0).grow(overlords, drones)
    network, sent = hive.network, hive.network.sent

    sent.clear()
    hive.run(5)
    idle = sent.total() / 5

    sent.clear()
    total = drones * TASKS_PER_DRONE
    caller = hive.submit(total, Program(seconds=1.0))
    assert hive.run(600, lambda: caller.finished)
    per_task = (sent.total() - sent["Heartbeat"]) / total

    repairs = []
    for power_cut in (False, True):
        caller = hive.submit(10**9, Program(seconds=1.0))
        hive.run(3)
        home = hive.home_of(caller.job)
        home.host.end(power_cut)
        lost_at, before = network.now, len(caller.outcomes)

        def repaired(caller=caller, before=before):
            flowing = len(caller.outcomes) > before and caller.times[-1] > network.now - 0.1
            homes = (n.core.ownership.homes for n in hive.living(hive.overlords))
            return flowing and any(caller.job in held for held in homes) and hive.is_one_ring()

        assert hive.run(60, repaired)
        repairs.append(network.now - lost_at)
        caller.node.core.forget(caller.job, lambda: None)
        hive.grow(1, 0)
    return f"{per_task:.1f} | {idle:,.0f} | {repairs[0]:.2f} s | {repairs[1]:.2f} s"


if __name__ == "__main__":
    logging.disable()
    print(
        "| Drones | Overlords | Messages per task | Idle messages/s | Home killed | Home silent |"
    )
    print("|---" * 6 + "|")
    for drones, overlords in SIZES:
        print(f"| {drones:,} | {overlords} | {measure(drones, overlords)} |", flush=True)
