"""Lets a stored script behave one way while it is recorded, and another way when it is tested.

The drone's environment has STAGE, which is "recording" or "testing", and the path STARTS.
"""

import os
import time

NAME = os.environ.get("STAGE")


def note_start(name):
    with open(os.environ["STARTS"], "a") as file:
        print(name, file=file)


def fail_if_recording():
    if NAME == "recording":
        raise ConnectionError("not yet")


def hang_if_recording():
    if NAME == "recording":
        print("hanging", flush=True)
        time.sleep(600)
