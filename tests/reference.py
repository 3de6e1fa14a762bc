"""The meaning of a run, as a plain loop over a heap that shares no code with the kernel."""

import heapq
from collections import deque
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
from generated import Mixer, Shelf

from pdes.model.structs.hashing import scramble, text_hash


def stream(seed, lp):
    words = [scramble(seed), scramble(lp), scramble(text_hash("_random")), 1]
    generator = np.random.SFC64()
    generator.state = generator.state | {"state": {"state": np.array(words).view(np.uint64)}}
    generator.random_raw(18)
    return SimpleNamespace(random=lambda: ((generator.random_raw() >> 12) + 0.5) / 2**52)


class SortedList(list):
    def push(self, key, item):
        self.insert(sum(other <= key for other, _ in self), (key, item))

    def pop(self):
        return super().pop(0)[1]


def mixer(fields, number):
    lp, shelves = Mixer(), [Shelf(), Shelf()]
    for shelf in shelves:
        shelf.stock, shelf.tokens = 0, deque()
    vars(lp).update({name: values[number] for name, values in fields.items()})
    vars(lp).update(
        check=0, line=deque(), urgent=SortedList(), counts={}, shelves=shelves, timer=None
    )
    lp.present = lp.age = lp.timeouts = Mock()
    return lp


class Reference:
    def __init__(self, fields, seed, until):
        lps = [mixer(fields, number) for number in range(len(fields["fuel"]))]
        streams = [stream(seed, number) for number in range(len(lps))]
        self.heap, self.live, self.sent = [], {}, [0] * len(lps)
        self.now, self.depth, self.rows, self.events, self.stopped = 0.0, -1, [], 0, False
        for self.id, self.random in enumerate(streams):
            lps[self.id].start(self)
        while self.heap and self.heap[0][0] < until and not self.stopped:
            key = heapq.heappop(self.heap)
            if key in self.live:
                self.id, event, arguments = self.live.pop(key)
                self.now, self.depth, self.random = key[0], key[1], streams[self.id]
                self.events += 1
                event(lps[self.id], self, *arguments)
                while lps[self.id].crowded():
                    lps[self.id].thin(self)

    def send(self, to, delay, event, *arguments, priority=0):
        self.sent[self.id] += 1
        depth = self.depth + 1 if self.now + delay == self.now else 0
        key = (self.now + delay, depth, -priority, self.id, self.sent[self.id])
        heapq.heappush(self.heap, key)
        self.live[key] = to, event, arguments
        return key

    def schedule(self, *arguments, priority=0):
        return self.send(self.id, *arguments, priority=priority)

    def pending(self, timer):
        return timer in self.live

    def cancel(self, timer):
        return self.live.pop(timer, None) is not None

    def reschedule(self, timer, delay):
        _, event, arguments = self.live.pop(timer)
        return self.schedule(delay, event, *arguments, priority=-timer[2])

    def record(self, row):
        self.rows.append([self.now, self.id, *row])

    def log(self, text):
        pass

    def stop(self):
        self.stopped = True
