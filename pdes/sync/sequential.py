"""One rank, and so nothing to synchronise."""

from pdes.sync.base import Worker
from pdes.sync.ledger import WORK
from pdes.sync.transport import REPORT, Floor, Steps, combine


class Sequential(Worker):
    def run(self, horizon: float) -> Steps[Floor]:
        self.ledger.lap(WORK)
        self.resumed = self.ledger.mark
        while self.work(horizon) and not self.wants_pause():
            yield True
        floor = combine([REPORT.unpack(self.kernel.report(False))])
        assert floor is not None
        return floor
