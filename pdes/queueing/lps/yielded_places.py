"""A station whose blocked jobs no longer count against its capacity, as in JMT."""

import pdes
from pdes.queueing.lps.blocking import Blocking, Reserving
from pdes.queueing.lps.job_routing import Claim
from pdes.queueing.lps.station import JobState, Outcome


class YieldedPlaces(Reserving):
    """Jobs that wait for room here count in their stead, and one is let in as each job leaves."""

    yields_places: bool
    judged: int  # requests in line that have been counted
    to_grant: int  # of those, how many have room

    def occupied(self) -> int:
        promised = self.expected + self.reserved if self.reserves else 0
        return len(self.stays) - len(self.blocked) + promised + self.judged

    def has_room_for(self, claim: Claim) -> bool:
        if super().has_room_for(claim):
            return True
        return self.yields_places and self.occupied() < self.capacity

    def leave(self, ctx: pdes.Context, visit: int, outcome: Outcome) -> JobState:
        if self.to_grant < self.judged:
            self.to_grant += 1
        return super().leave(ctx, visit, outcome)

    def grant_room(self, ctx: pdes.Context) -> None:
        if not self.yields_places:
            super().grant_room(ctx)
            return
        while self.judged < len(self.requests):
            self.to_grant += 1 if self.occupied() < self.capacity else 0
            self.judged += 1
        while self.to_grant > 0:
            self.to_grant, self.judged = self.to_grant - 1, self.judged - 1
            request = self.requests.popleft()
            self.count_claim(request.claim, 1)
            ctx.send(request.sender, 0.0, Blocking.grant, request.visit, request.claim)
