"""Finds the edges in a stream of images, with workers that live as long as the stream.

hive run --out-dir edges scripts/examples/farm.py 20 3

This is the farm of De Florio, Deconinck and Lauwereins's paper on dependable farmer-worker
programs. The farmer cuts each of 20 images into blocks, and 3 workers take whichever comes next.
Kill any drone meanwhile: a block that its worker had goes back, the farmer goes on from its
checkpoint, and no image has a gap.
"""

from itertools import pairwise

from tasksupport import CurrentTask, finalize, space, spawn

SIZE = 256
BLOCK_ROWS = 32
TOPS = range(0, SIZE, BLOCK_ROWS)
IMAGES_AHEAD = 4


def camera(number):
    """Stands in for a real one: rings that move a little from one image to the next."""
    return [
        bytes(((x - 3 * number) ** 2 + y * y) // 64 % 256 for x in range(SIZE)) for y in range(SIZE)
    ]


def edges(rows):
    """How much each pixel differs from the next one to the right and the next one down."""
    return b"".join(
        bytes(
            min(255, abs(a - b) + abs(a - c))
            for a, b, c in zip(row, row[1:] + row[-1:], below, strict=True)
        )
        for row, below in pairwise(rows)
    )


def work():
    while True:
        with space.fin("block", int, int, ...) as (_, number, top, rows):
            if rows is None:
                space.fout("block", number, top, None)  # for the next worker, which must stop too
                return
            space.fout("done", number, top, edges(rows))


def hand_out(number):
    rows = camera(number)
    rows.append(rows[-1])
    for top in TOPS:
        space.fout("block", number, top, rows[top : top + BLOCK_ROWS + 1])


def collect(number):
    # With frd and not fin, a farmer that runs again still finds the finished blocks.
    pixels = b"".join(space.frd("done", number, top, bytes)[3] for top in TOPS)
    CurrentTask.save(f"{number:04}.pgm", b"P5 %d %d 255\n" % (SIZE, SIZE) + pixels)


def farm(images, workers):
    for _ in range(workers):
        spawn("farm.py", "worker")
    for step in range(CurrentTask.restore(0), images + IMAGES_AHEAD):
        if step < images:
            hand_out(step)
        if step >= IMAGES_AHEAD:
            collect(step - IMAGES_AHEAD)
            CurrentTask.progress(step - IMAGES_AHEAD + 1, images)
        CurrentTask.checkpoint(step + 1)
    finalize({"images": images, "blocks": len(space.scan("done", int, int, bytes))})
    space.fout("block", images, 0, None)


match CurrentTask.args:
    case ["worker"]:
        work()
    case [images, workers]:
        farm(int(images), int(workers))
    case _:
        raise SystemExit("usage: farm.py IMAGES WORKERS")
