"""Joins two new TUN devices by a link that delays every packet and loses some.

    python3 lossy-link.py NEAR FAR DELAY_MS LOSS

It stands in for `tc netem`, which many kernels lack. It is not JavaScript because opening a TUN device takes an ioctl.
"""
import fcntl
import os
import random
import select
import struct
import sys
import time
from collections import deque

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


def open_tun(name):
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", name.encode(), IFF_TUN | IFF_NO_PI))
    return device


near, far = open_tun(sys.argv[1]), open_tun(sys.argv[2])
delay, loss = float(sys.argv[3]) / 1000, float(sys.argv[4])
other_end = {near: far, far: near}
# The devices' own rate limits bound it.
under_way = deque()
print("ready", flush=True)

while True:
    wait = max(0, under_way[0][0] - time.monotonic()) if under_way else None
    for device in select.select([near, far], [], [], wait)[0]:
        packet = os.read(device, 65536)
        if random.random() >= loss:
            under_way.append((time.monotonic() + delay, other_end[device], packet))
    while under_way and under_way[0][0] <= time.monotonic():
        _, device, packet = under_way.popleft()
        try:
            os.write(device, packet)
        except OSError:
            pass  # The device is down.
