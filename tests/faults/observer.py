"""Asks a hive about itself from inside the test, which is far cheaper than `hive status`."""

import re

from hive import settings
from hive.client.session.session import Session
from tests.cluster import wait_for


def events(node):
    """The lines of a node's log, without their times."""
    return re.findall(r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d  (\S.*)", node.stderr, re.MULTILINE)


class Observer:
    def __init__(self, cluster):
        self._cluster = cluster
        self._session = None

    def close(self):
        if self._session:
            self._session.close()

    def census(self):
        self._session = self._session or Session(settings.network(), "remote", lambda text: None)
        return self._session.get_status("", timeout=60)

    def grow(self, overlords, drones, *flags, slots=1):
        ring = [self._cluster.overlord(*flags) for _ in range(overlords)]
        workers = [self._cluster.drone(slots=slots) for _ in range(drones)]
        self.wait_for_hive(ring, workers)
        return ring, workers

    def wait_for_hive(self, overlords, drones):
        """Until exactly these nodes form one ring, with the drones spread evenly over it."""
        ring, workers = sorted(node.name for node in overlords), sorted(d.name for d in drones)

        def whole():
            census = self.census()
            order = sorted((o.name, o.successor) for o in census.overlords)
            loads = [sum(d.overlord == name for d in census.drones) for name in ring]
            return (
                order == list(zip(ring, ring[1:] + ring[:1], strict=True))
                and sorted(d.name for d in census.drones) == workers
                and max(loads) - min(loads) <= 1
            )

        wait_for(whole, f"a ring of {ring} with {workers} spread evenly")

    def job(self, job):
        return next((summary for summary in self.census().jobs if summary.job == job), None)

    def wait_for_job(self, job, condition, what):
        def met():
            summary = self.job(job)
            return summary and condition(summary) and summary

        return wait_for(met, what)

    def wait_for_replicas(self, job, ring):
        """Returns the job's home, once it has its two copies on these overlords."""
        nodes = {node.name: node for node in ring}
        summary = self.wait_for_job(
            job,
            lambda s: s.home in nodes and len(nodes.keys() & set(s.holders)) >= min(2, len(ring)),
            "the job's replicas",
        )
        return nodes[summary.home]
