"""Steps that go wrong in every way that a worker must outlive. It is quick to import."""

import os
import time


def work(steps):
    for step in steps:
        if step == "crash":
            os._exit(1)
        if step == "hang":
            time.sleep(600)
        yield os.getpid()
        if step == "spoil":
            return
