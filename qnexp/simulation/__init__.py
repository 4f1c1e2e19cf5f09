"""The slot loop: the queue, the allocation check and the record of what happened."""
