"""The actor and critic, with the encoder that they share."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor, nn

from qnexp.learning.agents import COST, DESTINATION, FIRST_NODE, SOURCE, picking_for
from qnexp.learning.picking import Matrix, Scorer
from qnexp.learning.settings import PpoSettings
from qnexp.randomness import Stream, generator
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot
from qnexp.traffic.poisson import Poisson

_MASKED_LOGIT = -1e9  # Finite, so that its share of the entropy is 0 and not NaN.


class PathEmbedding(nn.Module):
    """The paper's state: [P, E_c, E_s, E_d]."""

    def __init__(self, nodes: int, width: int) -> None:
        super().__init__()
        self.cost = nn.Linear(1, width)
        self.source = nn.Embedding(nodes, width)
        self.destination = nn.Embedding(nodes, width)
        # At torch's default scale, the two random node codes would drown the cost.
        for table in (self.source, self.destination):
            nn.init.normal_(table.weight, std=0.3)

    def forward(self, rows: Tensor) -> Tensor:
        parts = (
            rows[:, FIRST_NODE:],
            self.cost(rows[:, COST, None]),
            self.source(rows[:, SOURCE].long()),
            self.destination(rows[:, DESTINATION].long()),
        )
        return torch.cat(parts, dim=1)


class Policy(nn.Module):
    """Encodes each row by itself, so padding is never computed and any number of rows will do."""

    def __init__(self, settings: PpoSettings, columns: int) -> None:
        super().__init__()
        self.settings, self.columns, hidden = settings, columns, settings.hidden
        with torch.random.fork_rng(devices=[]):
            seed = generator(settings.seed, Stream.POLICY).integers(2**63)
            torch.default_generator.manual_seed(int(seed))
            self.embedding: nn.Module = nn.Identity()
            if settings.agent == "paper":
                nodes = columns - FIRST_NODE
                self.embedding = PathEmbedding(nodes, settings.embedding)
                columns = nodes + 3 * settings.embedding
            self.encoder = nn.Sequential(
                nn.Linear(columns, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU()
            )
            # Few inputs of a row are non-zero, so the usual 1/√inputs would start too faint.
            nn.init.normal_(self.encoder.get_parameter("0.weight"), std=0.2)
            self.actor = nn.Linear(hidden, 1)
            self.critic = nn.Sequential(nn.Linear(hidden, hidden), nn.ReLU(), nn.Linear(hidden, 1))

    def forward(self, states: Sequence[Matrix]) -> tuple[Tensor, Tensor]:
        """Each state's log probabilities, padded to the longest state, and its value."""
        logits, values, _ = self._heads(states)
        return logits.log_softmax(dim=1), values

    def action_values(self, states: Sequence[Matrix]) -> Tensor:
        """DQN's dueling form: the state's value, plus how far a row scores above the mean.

        The padding is worth so little that no maximum takes it.
        """
        scores, values, present = self._heads(states)
        mean = (scores * present).sum(dim=1) / present.sum(dim=1)
        return scores + (values - mean)[:, None]

    def _heads(self, states: Sequence[Matrix]) -> tuple[Tensor, Tensor, Tensor]:
        """The padded scores of the rows, each state's value, and where there is no padding."""
        device = self.actor.weight.device
        counts = torch.tensor([len(state) for state in states], device=device)
        present = torch.arange(max(map(len, states)), device=device) < counts[:, None]
        encoded = self.encoder(self.embedding(torch.from_numpy(np.concatenate(states)).to(device)))
        padding = torch.full(present.shape, _MASKED_LOGIT, device=device)
        scores = padding.masked_scatter(present, self.actor(encoded))
        sums = encoded.new_zeros(len(states), encoded.shape[1])
        means = sums.index_add(0, torch.repeat_interleave(counts), encoded) / counts[:, None]
        return scores, self.critic(means).squeeze(1), present

    def scorer(self) -> Scorer:
        """The logits of one state, on the CPU. Calling the layers would take thrice as long."""
        embed = self.embedding.forward
        first, first_bias, second, second_bias, last, last_bias = (
            weights.detach().t()
            for weights in (*self.encoder.parameters(), *self.actor.parameters())
        )

        def scores(rows: Matrix) -> Matrix:
            hidden = torch.addmm(first_bias, embed(torch.from_numpy(rows)).detach(), first).relu_()
            hidden = torch.addmm(second_bias, hidden, second).relu_()
            return torch.addmm(last_bias, hidden, last).numpy()[:, 0]

        return scores


class Player:
    """A frozen policy at work in one run. It always picks the likeliest path."""

    def __init__(self, scenario: Scenario, policy: Policy) -> None:
        self._policy, self._settings = policy, policy.settings
        self._picking = picking_for(scenario, policy.settings, policy.columns)
        self._score = policy.scorer()
        self._room_grows = not (
            policy.settings.max_requests or isinstance(scenario.arrivals, Poisson)
        )

    def schedule(self, slot: Slot) -> Allocation:
        if self._room_grows:  # A trace has no usual most arrivals, so take the most so far.
            waited = bisect_left(slot.queue, slot.index, key=attrgetter("arrival_slot"))
            room = 2 * (len(slot.queue) - waited)
            self._picking.max_requests = max(self._picking.max_requests, room)
        self._picking.begin(slot)
        with one_thread():
            self._finish_picking()
        return self._picking.allocation

    def observe(self, outcome: Outcome) -> None:
        """A frozen policy learns nothing."""

    def _finish_picking(self) -> None:
        self._picking.pick_best(self._score)


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums depend on how they are split over threads, and launchers differ in their threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
