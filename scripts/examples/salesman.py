"""Finds the shortest tour of N cities by branch and bound, with and without sharing the best tour.

hive run scripts/examples/salesman.py 13

Each subtask searches the tours that begin in one way. One that shares puts each better tour in the
tuple space, and looks there now and then, so it can drop branches that only others have beaten.
"""

import math

import tasksupport
from tasksupport import space

NODES_BETWEEN_LOOKS = 2000


def distances(count):
    cities = [(n * n * 37 % 101, n * n * n * 53 % 103) for n in range(count)]
    return [[round(math.dist(a, b)) for b in cities] for a in cities]


class Search:
    def __init__(self, count, shares):
        self.distance = distances(count)
        self.cheapest_exit = [sorted(row)[1] for row in self.distance]
        self.shares = shares
        self.best = math.inf, []
        self.nodes = 0

    def visit(self, tour, length):
        if self.shares and self.nodes % NODES_BETWEEN_LOOKS == 0:
            self.best = min([self.best, *(found[1:] for found in space.scan("tour", int, list))])
        self.nodes += 1
        here = self.distance[tour[-1]]
        left = [city for city in range(len(here)) if city not in tour]
        if length + sum(self.cheapest_exit[city] for city in (tour[-1], *left)) >= self.best[0]:
            return
        if not left and length + here[0] < self.best[0]:
            self.best = length + here[0], tour
            if self.shares:
                space.fout("tour", *self.best)
        for city in sorted(left, key=here.__getitem__):
            self.visit([*tour, city], length + here[city])


def solve(count, shares):
    found = list(tasksupport.map("salesman.py", range(1, count), count, shares))
    return min(best for best, _ in found), sum(nodes for _, nodes in found)


match tasksupport.CurrentTask.args:
    case [second, count, shares]:
        search = Search(count, shares)
        search.visit([0, second], search.distance[0][second])
        tasksupport.finalize((search.best, search.nodes))
    case [count] if int(count) >= 2:
        (length, tour), shared = solve(int(count), shares=True)
        _, alone = solve(int(count), shares=False)
        nodes = {"sharing": shared, "alone": alone}
        tasksupport.finalize({"length": length, "tour": tour, "nodes": nodes})
    case _:
        raise SystemExit("usage: salesman.py CITIES, which is 2 or more")
