"""Memory for the LPs' containers: blocks in powers of two, reused, and freed together."""

from pdes.kernel.native.vector import Vector, reallocate
from pdes.model.structs.memory import WORD, Struct, external, load, store, zero

SMALLEST_BLOCK = 16
SLAB = 1 << 16
SIZE_CLASSES = 48


def _size_class(size: int) -> int:
    size_class = 0
    while SMALLEST_BLOCK << size_class < size:
        size_class += 1
    return size_class


class Arena(Struct):
    free_lists: Vector[int]  # A free block starts with the address of the next.
    slabs: Vector[int]
    cursor: int
    room: int
    total: int
    limit: int

    def open(self, limit: int) -> None:
        self.limit = limit
        zero(self.free_lists.extend(SIZE_CLASSES), SIZE_CLASSES * WORD)

    def allocate(self, size: int) -> int:
        size_class = _size_class(size)
        block, size = self.free_lists.items[size_class], SMALLEST_BLOCK << size_class
        if block != 0:
            self.free_lists.items[size_class] = load(block)
            return block
        if size > SLAB >> 2:
            return self._slab(size)
        if size > self.room:
            self.cursor, self.room = self._slab(SLAB), SLAB
        self.cursor += size
        self.room -= size
        return self.cursor - size

    def release(self, block: int, size: int) -> None:
        size_class = _size_class(size)
        store(block, self.free_lists.items[size_class])
        self.free_lists.items[size_class] = block

    def _slab(self, size: int) -> int:
        if self.total + size > self.limit:
            raise MemoryError(
                f"the containers on one rank need more than {self.limit} bytes, so one seems to "
                "grow without bound. If the model needs that much, raise max_memory (--max-memory)"
            )
        self.slabs.append(reallocate(0, size))
        self.total += size
        return self.slabs.items[self.slabs.size - 1]

    def close(self) -> None:
        while self.slabs.size > 0:
            external("free", self.slabs.pop())
        self.slabs.free()
        self.free_lists.free()
