class OldestFirst:
    def __init__(self, most=1):
        self.most = most
        self.served = 0

    def schedule(self, slot):
        free, allocation = slot.residual(), {}
        for request in slot.queue[: self.most]:
            if (path := free.cheapest_path(request)) and free.take(path):
                allocation[request] = [path]
        self.served += len(allocation)
        return allocation
