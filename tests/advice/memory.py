from unittest import mock

from torch_coredpp.support import memory


def within(megabytes, call):
    """`call`, on a machine with so little memory."""

    def on_a_small_machine():
        with mock.patch.multiple(memory, _ALWAYS_FITS=0, _total_memory=lambda _: megabytes * 1e6):
            return call()

    return on_a_small_machine
