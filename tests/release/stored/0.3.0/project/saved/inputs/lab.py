import qnexp


class Cold(qnexp.RepeaterPhysics):
    t2_ms: float | None = 500
    fridge: str = "left"


class Holder:
    def __init__(self, share):
        self.inner, self.share = qnexp.MaxSuccess(), share

    def start(self, scenario):
        self.inner.start(scenario)

    def schedule(self, slot):
        return self.inner.schedule(slot)
