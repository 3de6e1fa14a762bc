"""One rank, and so nothing to synchronise."""

from pdes.sync.gvt import REPORT, Gvt, combine
from pdes.sync.synchroniser import Worker
from pdes.sync.timing import WORK
from pdes.sync.transports.protocol import Steps


class Sequential(Worker):
    def run(self, horizon: float) -> Steps[Gvt]:
        self.timer.lap(WORK)
        self.resumed = self.timer.mark
        while self.work(horizon) and not self.wants_pause():
            yield True
        gvt = combine([REPORT.unpack(self.kernel.report(False))])
        assert gvt is not None
        return gvt
